"""What FinanzOnline's return codes mean. The schemas do not say; these are known from other clients."""

from __future__ import annotations

_BOTH = {
    "0": "accepted",
    "-1": "the session is invalid or has expired",
    "-2": "FinanzOnline is down for maintenance",
    "-3": "FinanzOnline has a technical fault",
}
SESSION = _BOTH | {
    "-4": "the participant id, user id or PIN is wrong",
    "-5": "the user is locked after too many failed logins",
    "-6": "the user is locked",
    "-7": "the user is not a web-service user; create one in FinanzOnline",
    "-8": "the participant is locked or may not use web services",
}
_INTERNAL = ("1336", "1337", "B4", "C1", *(f"V{number}" for number in range(1, 17)))
RECORD = (
    _BOTH
    | dict.fromkeys(_INTERNAL, "FinanzOnline has an internal fault")
    | {
        "-4": "the participant may not use this function",
        "4": "the provider knows no certificate with this serial",
        "5": "the certificate is revoked or otherwise not valid",
        "6": "the certificate is not made for cash registers: it lacks their OID",
        "7": "the certificate was issued to another company",
        "8": "the certificate's cash-register OID holds an invalid value",
        "9": "the certificate is faulty",
        "13": "FinanzOnline has no tax number, VAT id or GLN on file for this company",
        "14": "FinanzOnline cannot reach the provider's certificates just now",
        "27": "the company id is invalid",
        "28": "the company id belongs to another company",
        "29": "the public key is invalid",
        "30": "the public key is not in the prescribed format",
        "31": "the certificate failed its check",
        "32": "the participant has no authority to act for this taxpayer",
        "36": "this provider id is not allowed",
        "41": "the certificate has expired or is not valid yet",
        "43": "the receipt failed its check",
        "998": "a status query cannot be sent asynchronously",
        "999": "the provider AT9 is allowed in test mode only",
        "B1": "a register with this id is registered already",
        "B2": "the register's status allows no change",
        "B3": "FinanzOnline finds no id for this company",
        "B5": "the time is before the last change of status",
        "B6": "it has been decommissioned, and can no longer be changed",
        "B7": "no signing unit is in operation; register one first",
        "B8": "a register in this status cannot be decommissioned",
        "B9": "only a register in operation can fail; have its start receipt checked first",
        "B10": "a unit with this provider and serial is registered already",
        "B13": "it has that status already",
        "B14": "the reason is missing",
        "B15": "the time of the outage is missing",
        "B18": "a unit in this status cannot be decommissioned",
        "B19": "only a unit in operation can be reported as failed",
        "B20": "this reason is not valid, or no longer",
        "B21": "the time is in the future",
        "B22": "the status is not available",
        "B28": "this public key is registered already",
        "B29": "the key needs a suffix to the company id",
        "B30": "a key with this suffix is registered already",
        "B32": "the register is unknown or decommissioned",
        "B33": "the unit's serial is unknown or decommissioned",
        "B34": "the key's company id is unknown or decommissioned",
        "B35": "there is no such reason code",
        "B38": "the receipt has failed too often and is not checked again for up to 24 hours",
    }
)
TRY_AGAIN = frozenset({"-1", "-2", "-3", "14", "B38", *_INTERNAL})
UNKNOWN_ITEM = frozenset({"B32", "B33", "B34"})


def explain(code: str, meanings: dict[str, str], try_again: bool) -> str:
    advice = "try again later" if try_again else "trying again will not help"
    meaning = meanings.get(code, "FinanzOnline gave a code that this library does not know")
    return meaning if code == "0" else f"{meaning} (code {code}); {advice}"
