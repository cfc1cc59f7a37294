"""What FinanzOnline answers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from rksv._internal.text import clipped
from rksv.errors import RefusedError, RksvError, UnavailableError
from rksv.finanzonline import return_codes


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


class FinanzOnlineError(RksvError):
    """A return code other than 0. It is also an ``UnavailableError`` or a ``RefusedError``."""

    answer: Answer


class _Postponed(FinanzOnlineError, UnavailableError):
    pass


class _Refused(FinanzOnlineError, RefusedError):
    pass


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


def _failed_leaves(checks: tuple[Check, ...]) -> Iterator[str]:
    for check in checks:
        if check.state == "FAIL":
            yield from list(_failed_leaves(check.children)) or [f"{check.id} {check.message}".strip()]


def read_result(result: Element, xml: str) -> Answer | None:
    found = [clipped(node.findtext("rc", "").strip(), 12) for node in result.findall("rkdbMessage")]
    if not found or not all(found):
        return None
    code = next((each for each in found if each != "0"), "0")
    checks = _checks(result)
    if code == "0" and any(check.state != "PASS" for check in checks):
        code = "43"
    message = return_codes.explain(code, return_codes.RECORD)
    if failed := ", ".join(_failed_leaves(checks)):
        message += f". Failed: {clipped(failed, 400)}"
    status = result.findtext("abfrage_ergebnis/status", "").strip() or None
    return Answer(code, message, code in return_codes.TRY_AGAIN, status, checks, xml)
