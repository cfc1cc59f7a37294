"""What FinanzOnline answers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from xml.etree.ElementTree import Element

from rksv._internal.text import clipped
from rksv.errors import RefusedError, RksvError, UnavailableError
from rksv.finanzonline import return_codes, soap
from rksv.receipt import vienna

#: The check that a receipt fails while its time lies in the future.
TOO_EARLY = "TIMEOFRECEIPT_WITHIN_PERIOD"
_STATES = {"IN_BETRIEB": "in operation", "AUSFALL": "failed", "REGISTRIERT": "registered"}


@dataclass(frozen=True)
class Check:
    """A node in the tree of a receipt's check."""

    id: str
    #: PASS, FAIL or NOT_EXECUTED.
    state: str
    message: str
    children: tuple[Check, ...]


@dataclass(frozen=True)
class Answer:
    code: str
    message: str
    try_again: bool
    #: For a status query: REGISTRIERT, IN_BETRIEB, AUSFALL or AKTIVIERT; None if unknown or decommissioned.
    status: str | None
    checks: tuple[Check, ...]
    #: As it came, as proof.
    xml: str = field(repr=False)
    #: For a status query: when it was registered, and when its status last changed.
    registered: datetime | None = None
    changed: datetime | None = None


class FinanzOnlineError(RksvError):
    """A return code other than 0. It is also an ``UnavailableError`` or a ``RefusedError``."""

    answer: Answer


class _Postponed(FinanzOnlineError, UnavailableError):
    pass


class _Refused(FinanzOnlineError, RefusedError):
    pass


class NotYet(UnavailableError):
    """One report has to wait, though FinanzOnline can be reached."""


def error_for(answer: Answer) -> FinanzOnlineError:
    error = (_Postponed if answer.try_again else _Refused)(f"FinanzOnline: {answer.message}")
    error.answer = answer
    return error


def _checks(parent: Element) -> tuple[Check, ...]:
    return tuple(
        Check(
            node.findtext("verificationId", "").strip(),
            node.findtext("verificationState", "").strip(),
            node.findtext("verificationResultDetailedMessage", "").strip(),
            _checks(node),
        )
        for node in parent.findall("verificationResultList/verificationResult")
    )


def _failed(checks: tuple[Check, ...]) -> Iterator[Check]:
    for check in checks:
        if check.state == "FAIL":
            yield check
            yield from _failed(check.children)


def own_words(sentences: Iterable[str]) -> str:
    """FinanzOnline's sentences, to append to ours."""
    text = " ".join(" ".join(dict.fromkeys(sentences)).split())
    return f'. FinanzOnline says: "{clipped(text, 1000)}"' if text else ""


def _time(text: str) -> datetime | None:
    from dateutil.parser import isoparse

    try:
        time = isoparse(text.strip())
    except (ValueError, OverflowError):
        return None
    return time if time.tzinfo else time.replace(tzinfo=vienna.zone())


def gist(proof: str) -> str:
    """A journalled answer in a line. What is no answer is an error's text already."""
    body = soap.content(proof.encode())
    result = None if body is None else body.find("result")
    answer = None if result is None else read_result(result, proof)
    if answer is None:
        return clipped(proof, 400)
    if answer.status is None:
        return answer.message
    since = f" since {vienna.wall(int(answer.changed.timestamp()))}" if answer.changed else ""
    return f"status query: {_STATES.get(answer.status, clipped(answer.status))}{since}"


def read_result(result: Element, xml: str) -> Answer | None:
    found = [clipped(node.findtext("rc", "").strip(), 12) for node in result.findall("rkdbMessage")]
    if not found or not all(found):
        return None
    code = next((each for each in found if each != "0"), "0")
    checks = _checks(result)
    if code == "0" and any(check.state != "PASS" for check in checks):
        code = "43"
    failed = list(_failed(checks))
    causes = [check.id for check in failed if not any(child.state == "FAIL" for child in check.children)]
    try_again = code in return_codes.TRY_AGAIN or (code == "43" and set(causes) == {TOO_EARLY})
    sentences = [node.text or "" for node in result.findall("rkdbMessage/msg")] + [check.message for check in failed]
    message = return_codes.explain(code, return_codes.RECORD, try_again) + own_words(sentences)
    if causes:
        message += f". Failed: {clipped(', '.join(causes), 400)}"
    status = result.findtext("abfrage_ergebnis/status", "").strip() or None
    times = (_time(result.findtext(f"abfrage_ergebnis/{name}", "")) for name in ("ts_registrierung", "ts_status"))
    return Answer(code, message, try_again, status, checks, xml, *times)
