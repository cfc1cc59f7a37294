"""What is known of a unit's failures, and which sale pays for finding out whether it is back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from rksv.errors import CredentialsError

#: Accounts lock at the fifth wrong password, and cards sooner.
MAX_REFUSALS = 2
REFUSED = "the signer refused its password or PIN"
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
    #: Grows with each successful check, which tells a process that was refused to try again.
    checks: int = 0
    #: The begin and end of earlier failures of a day or more.
    long_failures: tuple[tuple[float, float], ...] = ()

    @property
    def locked(self) -> bool:
        return self.refusals >= MAX_REFUSALS

    def rests(self, now: float) -> bool:
        return abs(now - self.last_failure) < self.pause

    def failed(self, failure: Failure, now: float) -> Health:
        """A failure that made a customer wait earns a pause of 15 to 300 seconds."""
        is_news = failure.is_slow or failure.refusals or self.pause or failure.problem != self.problem
        if not is_news and abs(now - self.last_failure) < _REPEAT_SECONDS:
            return self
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
        )

    def recovered(self, now: float) -> Health:
        past = self.long_failures
        if self.failing_since is not None and self.last_failure - self.failing_since >= _LONG_FAILURE:
            past = (*past, (self.failing_since, now))[-_LONG_FAILURES_KEPT:]
        return Health(last_success=now, checks=self.checks, long_failures=past)

    def checked(self, now: float) -> Health:
        return replace(self.recovered(now), checks=self.checks + 1)


HEALTHY = Health()


def locked_error() -> CredentialsError:
    return CredentialsError(
        "the signer has refused its password or PIN twice in a row, or has one try left, so none is sent."
        " Correct it, then run `rksv signer check` or Register.check_signer"
    )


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
