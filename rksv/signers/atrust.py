"""What A-Trust's online service and its appliance have in common."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from cryptography import x509

from rksv._internal.text import quoted
from rksv.errors import InputError, UnavailableError
from rksv.receipt import codes
from rksv.signers.service import Service

_COMPANY_IDS = (r"ATU[0-9]{8}", r"[0-9]{13}", r"[0-9]{5}/[0-9]{4}")  # classification_key_type 0, 1, 2


@dataclass(frozen=True)
class CertificateInfo:
    """The answer to ``Certificate``, in DER."""

    certificate: bytes = field(repr=False)
    chain: tuple[bytes, ...] = field(repr=False)
    serial: int
    algorithm: str


def certificate_info(service: Service, members: dict[str, Any]) -> CertificateInfo:
    def decode(value: object) -> bytes:
        return service.certificate(service.binary(value, "certificate"))

    certificate = decode(members.get("Signaturzertifikat"))
    issuers = service.items(members, "Zertifizierungsstellen") if members.get("Zertifizierungsstellen") else []
    return CertificateInfo(
        certificate,
        tuple(map(decode, issuers)),
        x509.load_der_x509_certificate(certificate).serial_number,
        str(members.get("alg") or members.get("algo") or ""),
    )


def provider_id(service: Service, members: dict[str, Any]) -> str:
    provider = service.text(members, "zdaid")
    if not re.fullmatch(r"AT[0-9]{1,3}", provider):
        raise service.garbled("zdaid")
    return provider


def compact_jws(service: Service, members: dict[str, Any], payload: str) -> str:
    """The service's JWS without padding, provided that it is over what was sent."""
    parts = service.text(members, "result").split(".")
    if len(parts) != 3:
        raise service.garbled("JWS")
    expected = codes.signing_input(payload)
    # A signature over a padded header or payload would not hold for the unpadded form that Z 5 demands.
    if f"{parts[0]}.{parts[1]}" != expected:
        raise UnavailableError(f"{service.name} returned a JWS with another or a padded header or payload")
    return f"{expected}.{codes.b64url(service.signature(parts[2]))}"


def company_fields(company_id: str, email: str) -> dict[str, object]:
    """The Ordnungsbegriff, whose kind follows from its form."""
    key = re.sub(r"[ -]", "", company_id).upper()
    if re.fullmatch(r"[0-9]{9}", key):
        key = f"{key[:5]}/{key[5:]}"
    if not re.fullmatch(r"[^@\s]+@[^@\s]+", email):
        raise InputError(f"{quoted(email)} is not an e-mail address")
    for kind, form in enumerate(_COMPANY_IDS):
        if re.fullmatch(form, key):
            return {"classification_key_type": kind, "classification_key": key, "email": email}
    raise InputError(f"{quoted(company_id)} is no VAT id (ATU12345678), GLN (13 digits) or tax number (12345/1234)")
