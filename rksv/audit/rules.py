"""The short rules of an audit: whose a receipt is, how the chain begins, and its times."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime

from rksv._internal.text import quoted
from rksv.audit.findings import Current
from rksv.audit.links import hashed_twice
from rksv.audit.numbers import SPACES
from rksv.audit.totals import Totals
from rksv.chain.timing import MAX_AHEAD
from rksv.dep.parser import Parsed
from rksv.receipt import codes, vienna
from rksv.receipt.identity import CLOSED_SYSTEM

#: Seconds since 1970.
Clock = Callable[[], float]
FIRST_TIME = "2015-09-01T00:00:00"
PERIOD_HINT = ". An export of a period must be checked as partial"
_CLUSTER = "a cluster of registers, which rksv does not support"


class Belonging:
    """One register, and one kind of system."""

    def __init__(self, here: Current) -> None:
        self._here = here
        self.register = ""
        self.closed_system: bool | None = None

    def check(self, receipt: Parsed, continues: bool) -> bool:
        if receipt.provider:
            closed = receipt.provider == CLOSED_SYSTEM
            if self.closed_system is None:
                self.closed_system = closed
            elif closed != self.closed_system:
                self._here.find("system", "the chain mixes an open system and a closed one (AT0)", "mixed")
        if receipt.register == self.register or not receipt.register:
            return True
        if not self.register:
            self.register = receipt.register
            if not self.register.strip(SPACES):
                self._here.find("id-format", "the register id is blank, which the ministry's verifier fails")
            return True
        message = f"the register id is {quoted(receipt.register)}, in the chain of {quoted(self.register)}"
        if continues and receipt.kind == "zero":
            message += f": a start receipt that is chained to another register's makes {_CLUSTER}"
        self._here.find("register", message, receipt.register)
        return False


class Start:
    """The first receipt is a signed zero receipt, chained over the register id."""

    def __init__(self, here: Current, totals: Totals, partial: bool) -> None:
        self._here, self._totals, self._partial = here, totals, partial
        self.midway = False

    def check(self, receipt: Parsed) -> None:
        find = self._here.find
        if receipt.link == codes.link(""):
            find("chain", "the start receipt is chained over the empty string, not the register id")
        elif receipt.link in hashed_twice(receipt.register):
            find("chain", "the start receipt's chain value is hashed twice: it is the hash of the register id's hash")
        elif receipt.link and receipt.link != codes.link(receipt.register):
            self.midway = True
            if not self._partial:
                find("start", self._no_start(receipt))
            return
        if receipt.kind not in ("zero", ""):
            find("start", f"the start receipt must be a zero receipt, and this is a {receipt.kind} receipt")
            return
        if not receipt.signed:
            find("start", "the start receipt is unsigned")
        if receipt.link:
            self._totals.restart(0)

    def _no_start(self, receipt: Parsed) -> str:
        total = self._totals.read(receipt)
        cluster = f"chained to another register's start receipt, that makes {_CLUSTER}"
        if receipt.kind == "zero" and total == 0:
            return f"this start receipt's chain value is not the register id's hash. If it is {cluster}"
        maybe = f". If it is meant as one and {cluster}" if receipt.kind == "zero" and total is None else ""
        return f"this is no start receipt: its chain value is not the register id's hash{maybe}{PERIOD_HINT}"


class Times:
    """Each time is one that a till can have seen, and none steps back."""

    def __init__(self, here: Current, clock: Clock | None) -> None:
        self._here, self._clock = here, clock
        self._present = vienna.wall(int(clock())) if clock else ""
        self.last = ""

    def forget(self) -> None:
        self.last = ""

    def resume(self, time: str) -> None:
        self.last = time

    def check(self, time: str) -> bool:
        """False for an impossible time, which the next receipt is not measured against."""
        if not time:
            return True
        doubtful = not FIRST_TIME <= time <= self._present or time[11:13] == "02"
        if doubtful and self._clock and (message := impossible(time, self._clock())):
            self._here.find("time", message)
            return False
        if time < self.last:
            self._here.find("time", _stepped_back(time, self.last))
        self.last = time
        return True


def is_future(time: str, now: float) -> bool:
    """A time in the repeated autumn hour is taken as the earlier of the two."""
    return time > vienna.wall(int(now)) and (time >= "3" or vienna.from_wall(time).timestamp() > now + MAX_AHEAD)


def impossible(time: str, now: float) -> str | None:
    if time < FIRST_TIME:
        return f"the time {time} is before September 2015, when receipts began; was the till's clock reset?"
    if is_future(time, now):
        return f"the time {time} is in the future; in Vienna it is {vienna.wall(int(now))}"
    if vienna.wall(int(vienna.from_wall(time).timestamp())) != time:
        return f"the time {time} does not exist in Vienna: the clocks skip that hour in spring"
    return None


def _stepped_back(time: str, before: str) -> str:
    message = f"the time {time} is earlier than the previous receipt's, {before}"
    then, now = datetime.fromisoformat(before), datetime.fromisoformat(time)
    last_sunday_of_october = now.month == 10 and now.day > 24 and now.weekday() == 6
    if last_sunday_of_october and then.date() == now.date() and then.hour == now.hour == 2:
        return f"{message}: the autumn clock change repeats this hour, but signed times must not step back"
    return message
