"""The one object that a till holds."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import date, datetime
from typing import TYPE_CHECKING

from rksv.errors import InputError, RksvError
from rksv.files import Path
from rksv.receipt import counter, vienna
from rksv.receipt.codes import b64
from rksv.receipt.model import Receipt
from rksv.receipt.sale import Sale, order_of
from rksv.register import chain, founding
from rksv.register.cashier import Cashier
from rksv.register.chain import OutagePolicy, ZeroKind
from rksv.register.ledger import Ledger, is_storable
from rksv.register.signer_source import SIGNER, STANDBY, Given, SignerSource, introduce
from rksv.register.status import Status, status_of
from rksv.signers.contract import Signer
from rksv.stores import open_store

if TYPE_CHECKING:
    from rksv.dep.report import Report

Clock = Callable[[], datetime]
_SHOWN_PROBLEMS = 20


def _seconds(clock: Clock | None) -> Callable[[], float]:
    if clock is None:
        return time.time

    def read() -> float:
        now = clock()
        return (now if now.utcoffset() is not None else now.replace(tzinfo=vienna.zone())).timestamp()

    return read


class Register:
    """A cash register (Registrierkasse) in a store. Get one from ``create``, ``open`` or ``take_over``.

    Threads may share it, and processes may each open the same register. ``store`` is a file's path or
    a ``postgresql://`` URL. ``clock`` replaces the machine's clock in tests.
    """

    def __init__(self, ledger: Ledger, given: tuple[Given, Given], clock: Callable[[], float]) -> None:
        self._ledger = ledger
        self._clock = clock
        self._signers = SignerSource(ledger, given, clock)
        self._cashier = Cashier(ledger, self._signers, clock)

    @classmethod
    def create(
        cls,
        store: Path,
        id: str,
        *,
        signer: Signer | str | None = None,
        secret: str | None = None,
        aes_key: str | bytes | None = None,
        counter_bytes: int = 8,
        at: datetime | str | None = None,
        clock: Clock | None = None,
    ) -> Register:
        """Sign the start receipt and store the new register. If it raises, there is no register.

        With no ``signer`` it makes a test key, which is no legal till. A URI is remembered; an
        object must be passed to every ``open``.
        """
        setup, order = chain.Setup.new(id, aes_key, counter_bytes), chain.start_order(at)
        given, seconds = Given(signer, secret), _seconds(clock)
        with introduce(given, SIGNER, seconds) as newcomer:
            register = cls(founding.found(store, setup, order, newcomer, seconds), (Given(), Given()), seconds)
        register._signers.install(SIGNER, given, newcomer)
        return register

    @classmethod
    def open(
        cls,
        store: Path,
        id: str | None = None,
        *,
        signer: Signer | str | None = None,
        secret: str | None = None,
        standby: Signer | str | None = None,
        standby_secret: str | None = None,
        clock: Clock | None = None,
    ) -> Register:
        """Needs no network, and no ``id`` if the store has one register.

        ``signer`` and ``standby`` say how to reach the keys that the register already knows; a new
        key is adopted with ``set_signer``. Raises ``StoreError`` for a missing, foreign or damaged store.
        """
        with ExitStack() as on_failure:
            ledger = Ledger(on_failure.enter_context(closing(open_store(store))), id)
            if ledger.read()[1].standby is None and standby is not None:
                raise InputError("this register has no standby signer yet; adopt one with set_standby")
            register = cls(ledger, (Given(signer, secret), Given(standby, standby_secret)), _seconds(clock))
            on_failure.pop_all()
        return register

    @classmethod
    def take_over(
        cls,
        store: Path,
        exports: Path | Sequence[Path],
        *,
        keys: Path | Sequence[Path],
        signer: Signer | str | None = None,
        secret: str | None = None,
        clock: Clock | None = None,
    ) -> Register:
        """Verify a whole chain, store it byte for byte, and continue it with ``signer``.

        If the store has the register, it catches up and needs no ``signer``. Raises ``InvalidExportError``,
        or ``ConflictError`` for a fork; nothing is stored then. Safe to repeat.
        """
        from rksv.register import takeover

        given, seconds = Given(signer, secret), _seconds(clock)
        with ExitStack() as stack:
            foreign = stack.enter_context(takeover.read(exports, keys, int(seconds())))
            newcomer = None if signer is None else stack.enter_context(introduce(given, SIGNER, seconds))
            register = cls(takeover.store(store, foreign, newcomer), (Given(None, secret), Given()), seconds)
        if newcomer:
            register._signers.install(SIGNER, given, newcomer)
        return register

    @property
    def id(self) -> str:
        return self._ledger.setup.register

    @property
    def start_receipt(self) -> Receipt:
        return Receipt(self.id, self._ledger.entry_at(1))

    @property
    def aes_key(self) -> str:
        """In Base64, as FinanzOnline takes it. Secret."""
        return b64(self._ledger.setup.aes_key)

    @property
    def aes_key_checksum(self) -> str:
        return counter.key_checksum(self._ledger.setup.aes_key)

    def sign(self, sale: Sale, *, outage: OutagePolicy = "allow") -> Receipt:
        """Sign and store a sale, after any zero receipts that are due. It is on disk when this returns.

        If the signer is down, ``"allow"`` gives an outage receipt and ``"refuse"`` raises
        ``UnavailableError``; ``"force"`` gives one without asking the signer. ``InputError`` and
        ``RefusedError`` store nothing. After a ``StoreError`` or a crash, a retry is safe if the sale
        has a reference or number.
        """
        chain.check_policy(outage)
        return self._cashier.book(order_of(sale), outage)

    def sign_many(self, sales: Iterable[Sale], *, outage: OutagePolicy = "allow") -> list[Receipt]:
        """Check all, then sign: one bad sale signs nothing. Returns one receipt for each sale.

        If signer or store fails part-way, the error's ``receipts`` holds those that are stored.
        """
        from rksv.register.rehearsal import rehearse

        chain.check_policy(outage)
        orders = [order_of(sale) for sale in sales]
        verdicts = enumerate(rehearse(self._ledger, orders, self._cashier.now), 1)
        if problems := [(place, each) for place, each in verdicts if isinstance(each, InputError)]:
            lines = [f"sale {place}: {error}" for place, error in problems[:_SHOWN_PROBLEMS]]
            if len(problems) > _SHOWN_PROBLEMS:
                lines.append(f"and {len(problems) - _SHOWN_PROBLEMS} more")
            raise type(problems[0][1])("\n".join(lines))
        receipts: list[Receipt] = []
        try:
            for turn in self._cashier.book_all(orders, outage):
                receipts += turn
        except RksvError as error:
            error.receipts = tuple(receipts)
            raise
        return receipts

    def zero(
        self, kind: ZeroKind = "control", *, reference: str | None = None, time: datetime | str | None = None
    ) -> Receipt:
        """A zero receipt (Nullbeleg); never unsigned, so it raises ``UnavailableError`` in an outage.

        ``"monthly"`` makes the one that is due, or else closes the current month; December's is the
        annual one. ``"closing"`` ends the register for good.
        """
        return self._cashier.book(chain.zero_order(kind, reference, time), "refuse")

    def find(self, number: str | int | None = None, *, reference: str | None = None) -> Receipt | None:
        """The stored receipt with this number or this reference."""
        if (number is None) == (reference is None):
            raise InputError("give either a number or a reference")
        ledger, key = self._ledger, str(reference if number is None else number)
        with ledger.lock:
            keys = [key] if is_storable(key) else []
            found = ledger.store.find(ledger.slot, "reference" if number is None else "number", keys)
        return Receipt(self.id, found[0]) if found else None

    def receipts(self, *, first_day: date | None = None, last_day: date | None = None) -> Iterator[Receipt]:
        """In the order of the chain, read as they are needed."""
        positions = self._ledger.period(*vienna.days(first_day, last_day))
        return (Receipt(self.id, entry) for entry in self._ledger.entries(positions))

    def status(self) -> Status:
        """The register's state, and what is due by when."""
        return status_of(self._ledger, self._cashier.now())

    def export(
        self, path: Path, *, keys: Path | None = None, first_day: date | None = None, last_day: date | None = None
    ) -> int:
        """Write the DEP-7 export, whole or not at all; returns how many receipts it holds.

        ``keys`` is where to write the key container, which holds the AES key.
        """
        from rksv.register.exporting import export

        return export(self._ledger, path, keys, vienna.days(first_day, last_day), int(self._clock()))

    def verify(self) -> Report:
        """Audit the stored chain."""
        from rksv.register.exporting import verify_stored

        return verify_stored(self._ledger)

    def set_signer(self, signer: Signer | str, *, secret: str | None = None) -> None:
        """Adopt a new signer, or the old one's renewed certificate, once it has made a test signature."""
        if signer is None:
            raise InputError("a register needs a signer")
        self._adopt(SIGNER, Given(signer, secret))

    def set_standby(self, signer: Signer | str | None, *, secret: str | None = None) -> None:
        """Adopt a signer to use while the first is down. None removes it."""
        if signer is None:
            founding.assign(self._ledger, STANDBY, None, self._cashier.now())
        else:
            self._adopt(STANDBY, Given(signer, secret))

    def _adopt(self, role: int, given: Given) -> None:
        with introduce(given, role, self._clock) as newcomer:
            newcomer.unit.prove()
            with self._ledger.lock:
                founding.assign(self._ledger, role, newcomer, self._cashier.now())
                self._signers.install(role, given, newcomer)

    def close(self) -> None:
        """Log out and let go of the store. Unlike a closing receipt, this ends nothing."""
        with self._ledger.lock, closing(self._ledger.store):
            self._signers.close()

    def __enter__(self) -> Register:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Register {self.id} in {self._ledger.store.name}>"
