"""Anyone's receipt, taken apart. What is wrong with it is named, never raised."""

from __future__ import annotations

import base64
import re
from binascii import a2b_base64, b2a_base64
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

from rksv._internal.pem import any_base64
from rksv._internal.text import quoted
from rksv.receipt import codes, counter
from rksv.receipt.amounts import FIELDS, NO_AMOUNTS, Cents, read_cents
from rksv.receipt.identity import CLOSED_SYSTEM, KEY_ID

MAX_RECEIPT = 8192
#: The longest QR text that FinanzOnline and the ministry's verifier take.
_MAX_CODE = 1000
_MARKS = {counter.STORNO_MARK: "storno", counter.TRAINING_MARK: "training"}
_MARKS_TWICE = {"VTFSUA==": "storno", "VkZKQg==": "training"}
_FAILED = "which the ministry's verifier fails"
_OUTAGE = codes.OUTAGE_WORDS.encode()

_AMOUNT = r"-?(?:0|[1-9][0-9]{0,39}),[0-9]{2}"
_LENIENT_AMOUNT = re.compile(r" *-?(?:[0-9]{0,40}[.,]|[0-9][0-9.]{0,50},|[0-9][0-9,]{0,50}\.)[0-9]{2}")
_TIME = re.compile(r"([0-9]{4})-([0-9]{1,2})-([0-9]{1,2})T([0-9]{1,2}):([0-9]{1,2}):([0-9]{1,2})")
_SUITE = re.compile(r"R1-(AT(?:0|[1-9][0-9]*))")
_HEX = re.compile(r"[0-9A-Fa-f]+")
_URL_SAFE = re.compile(r"[A-Za-z0-9_-]*")
_SPACE = re.compile(r"[\s\0\ufeff]")
_SHORT_VAT_ID = re.compile(r"U:[A-Z0-9]{1,4}-")
_FLAWLESS = re.compile(
    r"_R1-(AT(?:[1-9][0-9]{0,2}|(0)))_([^_]+)_([^_]+)"
    r"_([0-9]{4}-[0-9]{2}-[0-9]{2}T(?:[01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2})"
    rf"_({'_'.join([_AMOUNT] * len(FIELDS))})_([A-Za-z0-9+/=]+)"
    rf"_((?(2)(?!{_SHORT_VAT_ID.pattern}){KEY_ID.pattern}|{_HEX.pattern}))"
    r"_([A-Za-z0-9+/]{10}[AEIMQUYcgkosw048]=)"
)
#: To the standard alphabet. What a JWS must not hold becomes a character that no encoder gives back.
_TO_STANDARD = bytes.maketrans(b"-_+/=", b"+/!!!")
_HEADER = codes.HEADER.encode()


class Problem(NamedTuple):
    code: str
    #: The same for every receipt that has this very mistake, so that they can be summed up.
    cause: str
    message: str


@dataclass(slots=True)
class Parsed:
    """A field that cannot be read is empty or None. Not frozen, since that would double the cost of making one."""

    jws: str
    problems: tuple[Problem, ...] = ()
    provider: str = ""
    register: str = ""
    number: str = ""
    time: str = ""
    cents: Cents | None = None
    #: sale, storno, training or zero.
    kind: str = ""
    counter: bytes | None = None
    serial: str = ""
    link: str = ""
    signed: bool = True
    signature: bytes | None = None
    #: The JWS as it was written, if that was with white space.
    spaced: str = ""


def malformed(text: str, cause: str, message: str) -> Parsed:
    return Parsed(text, (Problem("format", cause, message),))


def _kind(cents: Cents | None) -> str:
    return "" if cents is None else "zero" if cents == NO_AMOUNTS else "sale"


def parse_jws(jws: str) -> Parsed:
    """Most receipts are flawless, and one pattern says so; the rest are examined field by field."""
    try:
        header, payload, ending = jws.encode().translate(_TO_STANDARD).split(b".")
        raw, signature = a2b_base64(payload + b"=="), a2b_base64(ending + b"==")
        if (match := _FLAWLESS.fullmatch(raw.decode())) and header == _HEADER and len(jws) <= _MAX_CODE:
            provider, _, register, number, time, amounts, field, serial, link = match.groups()
            datetime.fromisoformat(time)
            cents = tuple(map(int, amounts.replace(",", "").split("_")))
            kind = _MARKS.get(field)
            total = None if kind else a2b_base64(field)
            signed = signature != _OUTAGE
            if (
                (total is None or (5 <= len(total) <= 16 and codes.b64(total) == field))
                and (len(signature) == 64 or not signed)
                and b2a_base64(raw).rstrip(b"=\n") == payload
                and b2a_base64(signature).rstrip(b"=\n") == ending
                and "-0,00" not in amounts
            ):
                return Parsed(
                    jws, (), provider, register, number, time, cents, kind or _kind(cents), total, serial, link,
                    signed, signature if signed else None,
                )  # fmt: skip
    except ValueError:
        pass
    return _Examination().jws(jws)


def form_of(text: str) -> str:
    """jws, qr or ocr."""
    if not text.startswith(("_", "R1-")):
        return "jws"
    return "ocr" if re.search(r"_[A-Z2-7]{13}===_", text) else "qr"


def parse_any(text: str) -> Parsed:
    return parse_jws(text) if form_of(text) == "jws" else _Examination().code(text)


class _Examination:
    def __init__(self) -> None:
        self._problems: list[Problem] = []
        #: Of the payload, as Java counts it.
        self._length = 0

    def _note(self, cause: str, message: str, code: str = "format") -> None:
        self._problems.append(Problem(code, cause, message))

    def jws(self, jws: str) -> Parsed:
        if refused := _unfit(jws):
            return refused
        if form_of(jws) != "jws":
            self._note("qr-for-jws", "this is QR text; an export holds each receipt as a compact JWS")
            return self.code(jws)
        # The ministry's verifier reads through white space, and hashes the JWS without it.
        bare = _SPACE.sub("", jws)
        parts = bare.split(".")
        is_jws = bare.startswith("eyJ") or (len(parts) == 3 and parts[1].startswith("X1I"))  # _R
        if not is_jws:
            return _no_code(jws)
        if bare != jws:
            return replace(self.jws(bare), spaced=jws)
        if len(parts) != 3:
            return malformed(jws, "parts", f"a compact JWS has 3 parts between dots, and this has {len(parts)}")
        header, payload, signature = map(self._jws_part, parts, ("header", "payload", "signature"))
        if header is not None and codes.b64url(header) != codes.HEADER:
            self._note("header", f'the JWS header is {_header_text(header)}; it must be exactly {{"alg":"ES256"}}')
        if payload and (inner := _encoded_twice(payload)).startswith(b"_R"):
            self._note("payload-twice", "the payload is Base64-encoded twice")
            payload = inner
        try:
            parsed = self._payload(payload.decode()) if payload is not None else Parsed("")
        except UnicodeDecodeError:
            self._note("utf-8", "the payload is not UTF-8; were umlauts written in a Windows code page?")
            parsed = Parsed("")
        return self._finish(parsed, jws, signature)

    def code(self, text: str) -> Parsed:
        if refused := _unfit(text):
            return refused
        if text.count("_") < 3 and not text.startswith(("_R", "R1-")):
            return _no_code(text)
        if not text.startswith("_"):
            self._note("lead", "the code must begin with an underscore")
            text = "_" + text
        fields = text.split("_")
        if form_of(text) == "ocr" and len(fields) == 14:
            for index in (10, 12, 13):
                try:
                    fields[index] = codes.b64(base64.b32decode(fields[index]))
                except ValueError:
                    return malformed(text, "base32", f"field {index} of the OCR text is not padded Base32")
        elif len(fields) > 14 and re.fullmatch(r"[A-Za-z0-9+/=]{11,12}", fields[12]) and _TIME.fullmatch(fields[4]):
            fields[13:] = ["_".join(fields[13:])]  # URL-safe Base64 brings underscores of its own
        if len(fields) == 13 and _TIME.fullmatch(fields[4]) and len(fields[12]) <= 12:
            self._note("no-signature", "the code ends after the chain value: its signature is missing")
            return self._finish(self._payload(text), text, None)
        if len(fields) < 13:
            return malformed(text, *_miscount(fields[:-1], 1))
        payload, ending = "_".join(fields[:-1]), fields[-1]
        parsed = self._payload(payload, 1)
        if ending.startswith("eyJ") and ending.count(".") == 2:
            self._note("whole-jws", "a whole JWS stands in place of the signature; only its third part belongs there")
            signature = any_base64(ending.rpartition(".")[2])
        elif ending == codes.OUTAGE_WORDS:
            self._note("outage-words", "the outage words must be written in Base64")
            signature = _OUTAGE
        else:
            signature = self._standard(ending, "signature")
        return self._finish(parsed, f"{codes.signing_input(payload)}.{codes.b64url(signature or b'')}", signature)

    def _finish(self, parsed: Parsed, jws: str, signature: bytes | None) -> Parsed:
        if signature and len(signature) != 64 and ((inner := _encoded_twice(signature)) == _OUTAGE or len(inner) == 64):
            self._note("signature-twice", "the signature is Base64-encoded twice")
            signature = inner
        signed = signature != _OUTAGE
        if signed and signature is not None and len(signature) != 64:
            self._note(f"signature-{len(signature)}", _wrong_length(signature))
            signature = None
        if self._length + len(f"_{codes.b64(signature or b'')}") > _MAX_CODE:
            self._note("long-code", f"the code has over {_MAX_CODE:,} characters, {_FAILED}", "id-format")
        problems = tuple(self._problems)
        return replace(parsed, jws=jws, problems=problems, signed=signed, signature=signature if signed else None)

    def _jws_part(self, text: str, name: str) -> bytes | None:
        raw = any_base64(text)
        if raw is None:
            self._note(f"{name}-base64", f"the JWS {name} is not Base64")
        elif "=" in text:
            self._note("jws-padding", f"the JWS {name} is padded with =, which a JWS must not be")
        elif not _URL_SAFE.fullmatch(text):
            self._note("jws-alphabet", f"the JWS {name} is in standard Base64; a JWS needs the URL-safe kind")
        elif codes.b64url(raw) != text:
            self._note("stray-bits", f"the JWS {name} ends in a character that no Base64 encoder writes there")
        return raw

    def _standard(self, text: str, name: str) -> bytes | None:
        raw = any_base64(text)
        if not raw:
            self._note(f"{name}-base64", f"the {name} {quoted(text)} is not Base64")
            return None
        if "-" in text or "_" in text:
            self._note("url-safe", f"the {name} is in URL-safe Base64; it needs the standard, padded kind")
        elif "=" not in text and len(text) % 4:
            self._note("unpadded", f"the {name} is Base64 without its = padding")
        elif codes.b64(raw) != text:
            self._note(f"{name}-base64", f"the {name} {quoted(text)} is not Base64 as an encoder writes it")
        return raw

    def _payload(self, payload: str, more: int = 0) -> Parsed:
        """``more`` is how many fields follow it in the text that the user sees."""
        fields, self._length = payload.split("_"), len(payload.encode("utf-16-le")) // 2
        if fields[0]:
            self._note("lead", "the payload must begin with an underscore")
            return Parsed("")
        if len(fields) != 13:
            self._note(*_miscount(fields, more))
            return Parsed("")
        _, suite, register, number, time, *amounts, field, serial, link = fields
        match = _SUITE.fullmatch(suite)
        provider = match[1] if match else ""
        if not match:
            self._note("suite", f"{quoted(suite)} is not an algorithm and provider such as R1-AT1")
        elif len(provider) > len("AT999"):
            self._note("provider", f"the provider {quoted(provider)} has over three digits, {_FAILED}", "id-format")
        for name, value in (("register id", register), ("receipt number", number)):
            if not value:
                self._note(name, f"the {name} is empty")
        time, cents = self._time(time), self._amounts(amounts)
        kind, total = self._counter(field)
        return Parsed(
            "", (), provider, register, number, time, cents, kind or (_kind(cents) if total else ""), total,
            self._serial(serial, provider), self._link(link, register),
        )  # fmt: skip

    def _time(self, text: str) -> str:
        match = _TIME.fullmatch(text)
        try:
            year, month, day, hour, minute, second = map(int, match.groups() if match else ())
            time = datetime(year, month, day, hour, minute, second).isoformat()
        except ValueError:
            self._note("time", f"{quoted(text)} is not a time like 2026-07-01T14:23:34, which has no zone or fraction")
            return ""
        if time != text:
            self._note("time-zeros", f"the time {quoted(text)} lacks leading zeros", "time-format")
        return time

    def _amounts(self, amounts: list[str]) -> Cents | None:
        for name, text in zip(FIELDS, amounts, strict=True):
            if not _LENIENT_AMOUNT.fullmatch(text):
                self._note("amount", f"the amount {quoted(text)} in the field {name} is not written like 1234,56")
                return None
            if text == "-0,00" or not re.fullmatch(_AMOUNT, text):
                message = f"the amount {quoted(text)} is tolerated, but should be written like 1234,56"
                self._note("lenient", message, "amount-format")
        return tuple(map(read_cents, amounts))

    def _counter(self, field: str) -> tuple[str, bytes | None]:
        if field in _MARKS:
            return _MARKS[field], None
        if field in _MARKS_TWICE:
            self._note("marker-twice", f"the {_MARKS_TWICE[field]} marker is encoded twice: {field}, not U1RP or VFJB")
            return _MARKS_TWICE[field], None
        if plain := _MARKS.get(codes.b64(field.encode())):
            self._note("marker-plain", f"the {plain} marker {field} must be written in Base64")
            return plain, None
        total = self._standard(field, "counter")
        if total is not None and len(total) not in counter.SIZES:
            self._note("counter-length", f"the counter has {len(total)} bytes; it must have 5 to 16")
            return "", None
        return "", total

    def _serial(self, serial: str, provider: str) -> str:
        if provider == CLOSED_SYSTEM and not KEY_ID.fullmatch(serial):
            self._note("serial", f"{quoted(serial)} is no key id such as U:ATU12345678-K1, which AT0 calls for")
        elif provider not in ("", CLOSED_SYSTEM) and not _HEX.fullmatch(serial):
            self._note(
                "serial", f"{quoted(serial)} is no certificate serial in hexadecimal, which {provider} calls for"
            )
        elif provider:
            if _SHORT_VAT_ID.match(serial):
                self._note("vat-id", f"the VAT id in {quoted(serial)} is too short, {_FAILED}", "id-format")
            return serial
        return ""

    def _link(self, text: str, register: str) -> str:
        if register and (text == register or any_base64(text) in (register.encode(), register.encode()[:8])):
            self._note("unhashed", "the chain value is the register id itself; it must be its SHA-256 hash", "chain")
            return codes.link(register)
        raw = self._standard(text, "chain value")
        if raw and len(raw) != 8 and len(inner := _encoded_twice(raw)) == 8:
            self._note("link-twice", "the chain value is Base64-encoded twice")
            raw = inner
        elif raw is not None and len(raw) != 8:
            self._note("link-length", f"the chain value has {len(raw)} bytes; it must be the hash's first 8")
        return codes.b64(raw) if raw and len(raw) == 8 else ""


def _unfit(text: str) -> Parsed | None:
    if len(text) > MAX_RECEIPT:
        return malformed("", "long", f"this text has {len(text):,} characters, far more than any receipt")
    if re.search("[\ud800-\udfff]", text):
        return malformed("", "surrogate", "this text is not valid Unicode")
    return None if text else malformed("", "empty", "the receipt is empty")


def _encoded_twice(raw: bytes) -> bytes:
    """What is left if the decoded bytes are Base64 once more; empty if they are not."""
    return any_base64(raw.decode("latin-1")) or b""


def _no_code(text: str) -> Parsed:
    if _encoded_twice(text.encode()).startswith((b"eyJ", b"_R1-")):
        return malformed(text, "code-twice", "the whole receipt is Base64-encoded twice, or once too often")
    message = f"{quoted(text)} is no receipt code: QR text begins with _R1-, and a JWS has 3 parts and begins with eyJ"
    return malformed(text, "no-code", message)


def _header_text(header: bytes) -> str:
    return quoted(header.decode(errors="replace"))


def _wrong_length(signature: bytes) -> str:
    message = f"the signature has {len(signature)} bytes, not 64"
    if len(signature) == 66:
        return f"{message}: was the card's status (90 00) left on? FinanzOnline refuses that"
    if signature.startswith(b"eyJ"):
        return f"{message}: a whole JWS stands in place of the signature"
    if 68 <= len(signature) <= 72 and signature[0] == 0x30:
        return f"{message}: it is in DER, and must be r and s side by side"
    return message


def _miscount(fields: list[str], more: int) -> tuple[str, str]:
    message = f"there are {len(fields) - 1 + more} fields between underscores, not {12 + more}"
    time_at = next((index for index, field in enumerate(fields) if _TIME.fullmatch(field)), 0)
    if time_at > 4:
        return "underscore", f"{message}: the register id or receipt number holds an underscore"
    if time_at == 4 and len(fields) > 13 and all(re.fullmatch("[A-Za-z0-9=:-]*", each) for each in fields[10:]):
        return ("url-safe", f"{message}: is a field in URL-safe Base64, which has underscores?")
    return "fields", message
