"""Fitting an outage into the one time line that FinanzOnline keeps for a unit or till.

Nothing can be put before the last change of status, which may be the registration or another till's report.
Given the status, each function returns the instant from which a report is still possible and true, or None if
nothing is left to report.
"""

from __future__ import annotations

from math import ceil

from rksv.duties.duty import Duty
from rksv.duties.milestones import REPORTABLE_OUTAGE
from rksv.finanzonline.answers import Answer, NotYet
from rksv.receipt import vienna


def last_change(status: Answer) -> int:
    """Rounded up, as FinanzOnline keeps milliseconds and is sent whole seconds."""
    if status.changed is None:
        raise NotYet("FinanzOnline's answer does not say when the status last changed; try again later")
    return ceil(status.changed.timestamp())


def possible_start(duty: Duty, status: Answer, now: int) -> int | None:
    if status.status == "AUSFALL":
        return None
    changed = last_change(status)
    if duty.ended is not None and duty.ended <= changed:
        return None
    if not duty.serial or status.changed == status.registered:
        return max(changed, duty.instant)
    # Someone has reported that the unit worked at that time. Only what came after can be an outage to report.
    if duty.last_seen <= changed:
        return None
    if (duty.ended or now) - changed > REPORTABLE_OUTAGE:
        return max(changed + 1, duty.instant)
    if duty.ended is not None:
        return None
    raise NotYet(
        f"FinanzOnline has the unit as working since {vienna.wall(changed)}; this till's outage is reported"
        " if it lasts 48 hours beyond that"
    )


def possible_end(duty: Duty, status: Answer, own_start: int | None, signed_again: int | None) -> int | None:
    """``own_start`` is when this register reported the start, and ``signed_again`` the first signature since."""
    if status.status != "AUSFALL":
        return None
    changed = last_change(status)
    # FinanzOnline's clock and ours may differ by a little.
    if own_start is not None and changed <= own_start + 60:
        return max(changed, duty.instant)
    # A later outage, which is over only if the unit has signed since. That receipt's second is spared.
    return None if signed_again is None else signed_again - 1
