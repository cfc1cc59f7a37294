"""What is known of a unit's failures, and which sale pays for finding out whether it is back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from rksv.errors import CredentialsError

#: Accounts lock at the fifth wrong password, and cards sooner.
MAX_REFUSALS = 2
REFUSED = "the signer refused its password or PIN"
#: The way out for a unit with one try left, up to the check that must follow.
RESTORE_TRIES = "enter the right PIN once in another program, which restores the tries"
_SLOW_FAILURE = 0.2
_SALES_TO_SKIP = (0, 4, 16, 64)
#: A quick failure that merely repeats is worth a write this seldom.
_REPEAT_SECONDS = 60
_LONG_FAILURE, _LONG_FAILURES_KEPT = 24 * 3600, 10


class Failure(NamedTuple):
    problem: str
    #: It passes with time, so it may lead to an outage receipt.
    is_outage: bool
    #: How many refused secrets it counts for.
    refusals: int
    seconds: float
    #: As a refusal has told them.
    tries_left: int | None = None
    #: The unit can be asked whether it is back, at no cost to a customer.
    can_probe: bool = False

    @property
    def is_slow(self) -> bool:
        return self.seconds >= _SLOW_FAILURE


@dataclass(frozen=True)
class Health:
    """Shared by all processes. Times are seconds since 1970. It is stored as JSON, so each field needs a default."""

    failing_since: float | None = None
    last_failure: float = 0
    last_success: float | None = None
    problem: str = ""
    is_outage: bool = False
    #: How often this failure has made a customer wait, and how long the unit rests after the last time.
    waits: int = 0
    pause: float = 0
    #: Secrets refused in a row.
    refusals: int = 0
    #: As the last of them has told.
    tries_left: int | None = None
    #: Whether a probe may end the pause. Not once the unit has passed one and then made a customer wait.
    can_probe: bool = False
    #: Grows with each secret that is accepted while other registers wait to send theirs.
    accepted: int = 0
    #: Grows when the password is changed, after which no process's is proven.
    secret_changes: int = 0
    #: Grows with each successful check, which tells a process that was refused to try again.
    checks: int = 0
    #: The begin and end of earlier failures of a day or more.
    long_failures: tuple[tuple[float, float], ...] = ()

    @property
    def locked(self) -> bool:
        return self.refusals >= MAX_REFUSALS

    def rests(self, now: float) -> bool:
        return abs(now - self.last_failure) < self.pause

    def has_stalled_since(self, earlier: Health) -> bool:
        is_new = (self.last_failure, self.waits) != (earlier.last_failure, earlier.waits)
        return is_new and self.is_outage and self.pause > 0

    def failed(self, failure: Failure, now: float) -> Health:
        """A failure that made a customer wait earns a pause of 15 to 300 seconds."""
        is_news = failure.is_slow or failure.refusals or self.pause or failure.problem != self.problem
        if not is_news and abs(now - self.last_failure) < _REPEAT_SECONDS:
            return self
        can_probe = failure.can_probe and (self.can_probe or not self.waits)
        return replace(
            self,
            failing_since=now if self.failing_since is None else self.failing_since,
            last_failure=now,
            problem=failure.problem,
            is_outage=failure.is_outage,
            # Registers that share a unit may all have waited at once; that counts as one wait.
            waits=self.waits + (failure.is_slow and not self.rests(now)),
            pause=(self.pause if self.rests(now) else min(15 * 2 ** min(self.waits, 5), 300)) if failure.is_slow else 0,
            refusals=self.refusals + failure.refusals,
            tries_left=failure.tries_left if failure.refusals else self.tries_left,
            can_probe=can_probe if failure.is_slow else self.can_probe,
        )

    def recovered(self, now: float) -> Health:
        past = self.long_failures
        if self.failing_since is not None and self.last_failure - self.failing_since >= _LONG_FAILURE:
            past = (*past, (self.failing_since, now))[-_LONG_FAILURES_KEPT:]
        return Health(last_success=now, secret_changes=self.secret_changes, checks=self.checks, long_failures=past)

    def checked(self, now: float) -> Health:
        return replace(self.recovered(now), checks=self.checks + 1)


HEALTHY = Health()


def why_locked(tries_left: int | None, problem: str | None, is_standby: bool = False) -> str:
    """What the unit has done, and the way out."""
    option = " --standby" * is_standby
    if tries_left == 0:
        return (
            f"is blocked, with no tries left for its PIN; have it unblocked, or replace it: `rksv signer set{option}`"
        )
    if tries_left == 1:
        return (
            f"has 1 try left for its PIN, which is never spent here; {RESTORE_TRIES},"
            f" then run `rksv signer check{option} --tries-restored`"
        )
    last = f" The last time: {problem}." if problem and problem != REFUSED else ""
    return (
        f"has refused its password or PIN twice in a row, so none is sent.{last} If it is wrong, correct it;"
        f" either way, then run `rksv signer check{option}` or Register.check_signer"
    )


def locked_error(health: Health, is_standby: bool = False) -> CredentialsError:
    problem = None if health.is_outage else health.problem
    return CredentialsError(f"the signer {why_locked(health.tries_left, problem, is_standby)}")


class QuickFailures:
    """A failure that comes at once is cheap to repeat, so each process paces those by itself.

    The pause is short, and also ends after some sales.
    """

    def __init__(self) -> None:
        self._count = 0
        self._since = self._pause = self._skips = 0.0

    def add(self, now: float) -> None:
        self._since, self._pause = now, min(2 ** min(self._count, 4), 15)
        self._skips = _SALES_TO_SKIP[min(self._count, 3)]
        self._count += 1

    def forget(self) -> None:
        self._count = self._skips = 0

    def skips(self, now: float) -> bool:
        self._skips -= 1
        return self._skips >= 0 and abs(now - self._since) < self._pause
