"""The one object that a till holds."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext
from datetime import date, datetime
from typing import IO, TYPE_CHECKING, Literal

from rksv._internal.files import Path
from rksv._internal.text import quoted
from rksv.chain import rules
from rksv.chain.rules import OutagePolicy, ZeroKind
from rksv.errors import InputError, RksvError
from rksv.receipt import counter, ids, vienna
from rksv.receipt.business import Business
from rksv.receipt.codes import b64
from rksv.receipt.model import Entry, Receipt
from rksv.receipt.sale import Sale, order_of
from rksv.register import creating
from rksv.register.booking import Booking
from rksv.register.business import business_at, set_business
from rksv.register.clock import Clock, RegisterClock
from rksv.register.signers import NewUnit, RegisterSigners, SignerArguments, open_new_unit
from rksv.register.status import Status, status_of
from rksv.register.totals import Totals, totals_of
from rksv.signers.check import SignerCheck
from rksv.signers.contract import Signer
from rksv.stores import open_store
from rksv.stores.contract import Key
from rksv.stores.holding import guarded
from rksv.stores.ledger import Ledger, is_storable

if TYPE_CHECKING:
    from rksv.audit.report import Report

log = logging.getLogger("rksv")
_SHOWN_PROBLEMS = 20


def _warned(receipt: Receipt) -> Receipt:
    if receipt.kind == "storno" and not receipt.replayed and receipt.total > 0:
        log.warning(
            "the storno %s raises turnover by %s; one that takes a sale back is negative",
            quoted(receipt.number),
            receipt.total,
        )
    return receipt


class Register:
    """A cash register (Registrierkasse) in a store. Get one from ``create``, ``open`` or ``take_over``.

    Threads may share it, and processes may each open the same register. ``store`` is a file's path or
    a ``postgresql://`` URL. ``clock`` replaces the machine's clock in tests.
    """

    def __init__(
        self, ledger: Ledger, clock: RegisterClock, *signers: SignerArguments, new: NewUnit | None = None
    ) -> None:
        self._ledger = ledger
        self._clock = clock
        self._signers = RegisterSigners(ledger, clock, *signers)
        self._booking = Booking(ledger, self._signers, clock)
        if new:
            self._signers.install(new)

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
        setup, order = rules.Setup.new(id, aes_key, counter_bytes), rules.start_order(at)
        seconds = RegisterClock(clock)
        with open_new_unit(SignerArguments("signer", signer, secret), seconds, store) as new:
            return cls(creating.create(store, setup, order, new, seconds), seconds, new=new)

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
            if ledger.read().roles.standby is None and standby is not None:
                raise InputError("this register has no standby signer yet; adopt one with set_standby")
            arguments = SignerArguments("signer", signer, secret), SignerArguments("standby", standby, standby_secret)
            register = cls(ledger, RegisterClock(clock), *arguments)
            on_failure.pop_all()
        return register

    @classmethod
    @guarded
    def take_over(
        cls,
        store: Path,
        exports: Path | IO[bytes] | Sequence[Path | IO[bytes]],
        *,
        keys: Path | IO[bytes] | Sequence[Path | IO[bytes]],
        signer: Signer | str | None = None,
        secret: str | None = None,
        clock: Clock | None = None,
        accept_findings: bool = False,
    ) -> Register:
        """Verify a whole chain, store it byte for byte, and continue it with ``signer``.

        If the store has the register, it catches up and needs no ``signer``. Raises ``InvalidExportError``,
        or ``ConflictError`` for a fork; nothing is stored then. Safe to repeat. ``accept_findings``
        continues a chain that has old faults, and records them.
        """
        from rksv.register import importing

        arguments, seconds = SignerArguments("signer", signer, secret), RegisterClock(clock)
        with ExitStack() as stack:
            chain = stack.enter_context(importing.read(exports, keys, int(seconds()), accept_findings))
            new = None if signer is None else stack.enter_context(open_new_unit(arguments, seconds, store))
            return cls(importing.store(store, chain, new), seconds, arguments, new=new)

    @property
    def id(self) -> str:
        return self._ledger.setup.register

    @property
    def start_receipt(self) -> Receipt:
        return self._ledger.entry_at(1).receipt(self.id)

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
        rules.check_policy(outage)
        return _warned(self._booking.book(order_of(sale), outage))

    def sign_many(self, sales: Iterable[Sale], *, outage: OutagePolicy = "allow") -> list[Receipt]:
        """Check all, then sign: one bad sale signs nothing. Returns one receipt for each sale.

        If signer or store fails part-way, the error's ``receipts`` holds those that are stored.
        """
        from rksv.register.precheck import precheck

        rules.check_policy(outage)
        if not isinstance(sales, Iterable):
            raise InputError(f"expected a list of sales, not {type(sales).__name__}")
        orders = [order_of(sale) for sale in sales]
        verdicts = enumerate(precheck(self._ledger, orders, self._booking.now), 1)
        if problems := [(place, each) for place, each in verdicts if isinstance(each, InputError)]:
            lines = [f"sale {place}: {error}" for place, error in problems[:_SHOWN_PROBLEMS]]
            if len(problems) > _SHOWN_PROBLEMS:
                lines.append(f"and {len(problems) - _SHOWN_PROBLEMS} more")
            raise type(problems[0][1])("\n".join(lines))
        receipts: list[Receipt] = []
        try:
            for turn in self._booking.book_all(orders, outage):
                receipts += map(_warned, turn)
        except RksvError as error:
            error.receipts = tuple(receipts)
            raise
        return receipts

    def cancel(
        self,
        receipt: Receipt | str | int,
        *,
        number: str | int | None = None,
        reference: ids.Reference | None = None,
        time: datetime | str | None = None,
        outage: OutagePolicy = "allow",
    ) -> Receipt:
        """Take a whole sale back with a storno, given its receipt or its number. Asked again, it returns that storno.

        The other arguments are the storno's own, as for a sale. Raises what ``sign`` raises.
        """
        rules.check_policy(outage)
        return self._booking.book(rules.cancelling_order(self._entry(receipt), number, reference, time), outage)

    def zero(
        self,
        kind: ZeroKind = "control",
        *,
        reference: ids.Reference | None = None,
        time: datetime | str | None = None,
        outage: Literal["refuse", "force"] = "refuse",
        long_pause: bool = False,
    ) -> Receipt:
        """A zero receipt (Nullbeleg). It must be signed, so it raises ``UnavailableError`` in an outage.

        ``"monthly"`` makes the one that is due, or else closes the current month; December's is the
        annual one. ``"closing"`` ends the register for good, and with ``outage="force"`` does so unsigned,
        for a shop whose unit is dead. ``long_pause`` confirms that years have passed since the last receipt.
        """
        if outage != "refuse" and (kind, outage) != ("closing", "force"):
            raise InputError("a zero receipt must be signed; only a closing receipt can be forced without")
        return self._booking.book(rules.zero_order(kind, reference, time, long_pause), outage)

    def find(self, number: str | int | None = None, *, reference: ids.Reference | None = None) -> Receipt | None:
        """The stored receipt with this number or this reference."""
        if (number is None) == (reference is None):
            raise InputError("give either a number or a reference")
        found = self._lookup("reference", reference) if number is None else self._lookup("number", number)
        return found.receipt(self.id) if found else None

    def _lookup(self, column: Key, value: object) -> Entry | None:
        key = str(ids.as_text(value, column))
        return next(iter(self._ledger.find(column, [key] if is_storable(key) else [])), None)

    def _entry(self, receipt: Receipt | str | int) -> Entry:
        """The stored form of a receipt of this register, or of its number."""
        if not isinstance(receipt, Receipt | str | int) or isinstance(receipt, bool):
            raise InputError(f"expected a Receipt or its number, not {type(receipt).__name__}")
        number = receipt.number if isinstance(receipt, Receipt) else receipt
        entry = self._lookup("number", number)
        if entry is None:
            raise InputError(f"the register {quoted(self.id)} has no receipt {quoted(number)}")
        if isinstance(receipt, Receipt) and receipt.jws != entry.jws:
            raise InputError(f"this receipt {quoted(number)} is not the one in the register {quoted(self.id)}")
        return entry

    def receipts(
        self, *, first_day: date | None = None, last_day: date | None = None, after: int = 0
    ) -> Iterator[Receipt]:
        """In the order of the chain, read as they are needed. ``after`` is the position of the last one not wanted."""
        if type(after) is not int:
            raise InputError(f"after is a receipt's position, not {type(after).__name__}")
        period = self._ledger.period(*vienna.days(first_day, last_day))
        positions = range(min(max(period.start, after + 1), period.stop), period.stop)
        return (entry.receipt(self.id) for entry in self._ledger.entries(positions))

    @property
    def business(self) -> Business | None:
        """Who issues the next receipt."""
        return business_at(self._ledger)

    def set_business(self, name: str, *, address: str | None = None, vat_id: str | None = None) -> Business:
        """Say who issues the receipts from now on. It replaces all three; earlier receipts keep what they had."""
        return set_business(self._ledger, name, address, vat_id, self._booking.now())

    def as_text(self, receipt: Receipt | str | int, *, columns: int = 42) -> str:
        """The whole receipt in German, for a printer with 24 to 80 columns. It ends with the code as OCR text."""
        from rksv.register import printing

        return printing.as_text(self._ledger, self._entry(receipt), columns)

    def as_html(self, receipt: Receipt | str | int) -> str:
        """The whole receipt in German with its QR code: one page, for a phone or an 80 mm roll."""
        from rksv.register import printing

        return printing.as_html(self._ledger, self._entry(receipt))

    def totals(self, *, first_day: date | None = None, last_day: date | None = None) -> Totals:
        """Turnover by day and VAT rate, with stornos apart and without training."""
        return totals_of(self._ledger, first_day, last_day)

    def status(self) -> Status:
        """The register's state, and what is due by when."""
        return status_of(self._ledger, self._booking.now())

    def export(
        self,
        path: Path | IO[bytes],
        *,
        keys: Path | IO[bytes] | None = None,
        lines: Path | IO[bytes] | None = None,
        first_day: date | None = None,
        last_day: date | None = None,
    ) -> int:
        """Write the DEP-7 export, whole or not at all; returns how many receipts it holds.

        ``keys`` is where to write the key container, which holds the AES key, and ``lines`` the item
        journal. Each is a path or a binary file object, which is left open.
        """
        from rksv.register.exporting import export

        return export(self._ledger, path, keys, first_day, last_day, int(self._clock()), lines)

    def verify(self) -> Report:
        """Audit the stored chain."""
        from rksv.register.auditing import verify_stored

        return verify_stored(self._ledger, clock=self._clock)

    def set_signer(self, signer: Signer | str, *, secret: str | None = None) -> None:
        """Adopt a new signer, or the old one's renewed certificate, once it has made a test signature."""
        if signer is None:
            raise InputError("a register needs a signer")
        self._adopt(SignerArguments("signer", signer, secret))

    def set_standby(self, signer: Signer | str | None, *, secret: str | None = None) -> None:
        """Adopt a signer to use while the first is down. None removes it."""
        self._adopt(SignerArguments("standby", signer, secret))

    @guarded
    def _adopt(self, arguments: SignerArguments) -> None:
        ledger = self._ledger
        with nullcontext() if arguments.signer is None else open_new_unit(arguments, self._clock, ledger) as new:
            if new:
                new.unit.prove()
            with ledger.turn(), ledger.store.transaction():
                creating.adopt(ledger, new, self._booking.now())
            if new:
                with ledger.store.between_turns(ledger.slot):
                    self._signers.install(new)

    def signer_uri(self, *, standby: bool = False) -> str | None:
        """As the store remembers it; None for a test key or an object. A missing standby is an ``InputError``."""
        return self._signers.assignment("standby" if standby else "signer").uri

    def check_signer(self, *, standby: bool = False, tries_restored: bool = False) -> SignerCheck:
        """Have it make a test signature, which is no receipt. Raises whatever would keep it from signing.

        ``tries_restored`` says that a card had one try left, and that another program has since taken its PIN.
        """
        return self._signers.check("standby" if standby else "signer", tries_restored)

    @guarded
    def close(self) -> None:
        """Log out and let go of the store. Unlike a closing receipt, this ends nothing."""
        store = self._ledger.store
        with closing(store), store.between_turns(self._ledger.slot):
            self._signers.close()

    def __enter__(self) -> Register:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Register {self.id} in {self._ledger.store.name}>"


def booking_of(register: Register) -> Booking:
    """The one door to a register's store and clock, for the packages that build on it."""
    if not isinstance(register, Register):
        raise InputError(f"expected a Register, not {type(register).__name__}")
    return register._booking  # noqa: SLF001
