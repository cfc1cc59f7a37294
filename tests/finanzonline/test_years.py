"""Random years of a business, with ``maintain`` run each night.

What the law asks is worked out here from the receipts, the folder and the simulator's state alone.
YEARS_SEEDS=50 runs more of them.
"""

import json
import os
import random
import re
from contextlib import nullcontext
from datetime import date, timedelta
from functools import cache
from itertools import groupby
from pathlib import Path

import pytest
from portal import COFFEE, SERIALS, Shop, certified

from rksv import Line, Register, Sale, UnavailableError, finanzonline, maintain
from rksv.maintenance import archive

MELANGE = Sale.of([Line("Melange", rate=20, price="4.20")])
DAYS = 500


def serial_of(receipt):
    return receipt.code.split("_")[11]


@cache
def exported(path):
    groups = json.loads(Path(path).read_bytes())["Belege-Gruppe"]
    has_items = Path(path.replace("dep-", "items-")).with_suffix(".csv").exists()
    return [jws for group in groups for jws in group["Belege-kompakt"]] if has_items else []


class Till:
    def __init__(self, register, serial, shut, imported=0):
        self.register, self.shut, self.imported = register, shut, imported
        self.signer, self.standby, self.had = serial, None, {serial}
        self.receipts, self.decided, self.cut_off, self.closed = [], set(), 0, False

    def read(self):
        self.receipts += self.register.receipts(after=len(self.receipts))


class Business:
    def __init__(self, shop, seed):
        self.shop, self.clock, self.chance = shop, shop.clock, random.Random(seed)
        self.units = {f"{serial:x}": certified(serial) for serial in SERIALS}
        self.spare, self.down_for = list(self.units)[3:], dict.fromkeys(self.units, 0)
        self.office, self.passed, self.seen = shop.service._offices["P"], set(), 0
        self.clock.set(f"2024-{self.chance.choice(['09-20', '11-10', '12-27'])}T07:00:00")
        self.access_from, self.import_on = self.chance.randrange(9), self.chance.randrange(20, 300)
        self.tills = [self.opened(name, serial) for name, serial in (("A", "a1"), ("B", "a1"), ("C", "a2"))]
        former = shop.till("D", "former.db", self.units["a3"])
        former.sign(COFFEE)
        former.export("former.json", keys="former-keys.json")

    def opened(self, name, serial):
        return Till(self.shop.till(name, unit=self.units[serial], enrolled=False), serial, self.season())

    def season(self):
        return self.chance.choice([(), (11, 12, 1, 2, 3), (5, 6, 7, 8, 9, 10), (1, 2)])

    def at(self, day, hour):
        self.clock.set(f"{day}T{hour:02}:00:00")

    def happens(self, every):
        return self.chance.randrange(every) == 0

    def trade(self, number, day):
        self.at(day, 8)
        for serial, unit in self.units.items():
            self.down_for[serial] = max(self.down_for[serial] - 1, 0)
            if self.happens(8 if f"{day:%m%d}" > "1226" else 60):
                self.down_for[serial] = self.chance.choice([1, 2, 3, 4, 6, 15])
            unit.down = self.down_for[serial] > 0 and number < DAYS - 3
        working = [serial for serial in self.spare if not self.units[serial].down]
        if number >= self.import_on and len(self.tills) == 3 and working:
            self.spare.remove(serial := working.pop())
            options = {"keys": "former-keys.json", "signer": self.units[serial], "clock": self.clock}
            register = self.shop.enter(Register.take_over("shop.db", "former.json", **options))
            self.tills.append(Till(register, serial, self.season(), imported=2))
        for hour, till in enumerate(self.chance.sample(self.tills, len(self.tills)), 9):
            self.at(day, hour)
            if not till.closed:
                self.work(till, day, number)

    def work(self, till, day, number):
        till.cut_off = self.chance.choice([1, 4]) if self.happens(90) else max(till.cut_off - 1, 0)
        usable = [s for s in (*self.spare[:1], *(t.signer for t in self.tills if not t.closed)) if s != till.signer]
        if self.happens(130) and (usable := [serial for serial in usable if not self.units[serial].down]):
            serial = self.chance.choice(usable)
            self.spare = [each for each in self.spare if each != serial]
            role = self.chance.choice(["signer", "standby"])
            getattr(till.register, f"set_{role}")(self.units[serial])
            setattr(till, role, serial)
            till.had.add(serial)
        if number > 300 and self.happens(400):
            try:
                till.register.zero("closing")
            except UnavailableError:
                till.register.zero("closing", outage="force")
            till.closed = True
        elif day.month not in till.shut and not self.happens(3):
            till.register.sign(self.chance.choice([COFFEE, MELANGE]), outage="force" if till.cut_off else "allow")

    def night(self, number, day):
        self.at(day, 4)
        reachable = number >= self.access_from and (number > DAYS - 3 or not self.happens(8))
        if number >= self.access_from and not reachable:
            self.shop.service.fail(self.chance.choice(["maintenance", "lost-answer"]), only="rkdbRequest")
        opened = {till.register.id: nullcontext(till.register) for till in self.tills}
        client = self.shop.client if number >= self.access_from else None
        result = maintain("shop.db", folder="archive", client=client, device="card", opener=opened.__getitem__)
        self.shop.service.recover()
        for answer, request in list(zip(self.shop.service.answers, self.shop.service.requests, strict=True))[
            self.seen :
        ]:
            if b">PASS<" in answer.body:
                self.passed.add(re.search("<beleg>(.*?)<", request.body.decode())[1])
        self.seen = len(self.shop.service.answers)
        assert not [e for each in result.registers for e in each.errors if "unexpected" in str(e)]
        shown = dict(zip(self.tills, (each.due for each in result.registers), strict=True))
        for till, duties in shown.items():
            if reachable and not self.units[till.signer].down:  # then showing is not enough
                assert [duty for duty in duties if duty.overdue and not duty.manual] == [], (day, till.register.id)
        return shown

    def decide(self, shown):
        """What the owner does about the duties that are left to a person."""
        for till in shown:
            for duty in [duty for duty in till.register.status().due if duty.manual]:
                if duty.what == "outage-start" or "closed without an annual receipt" in duty.message:
                    finanzonline.confirm(till.register, duty.what, duty.subject, production=True)
                    till.decided.add(duty.subject)
                elif (serial := re.search(r"the (?:failed )?unit (\w+)", duty.message)[1]) not in self.in_use():
                    finanzonline.deregister_unit(till.register, self.shop.client, serial)
                elif not self.units[serial].down and not till.closed:
                    till.register.zero()  # it has been repaired

    def in_use(self):
        return {serial for till in self.tills if not till.closed for serial in (till.signer, till.standby)}

    def changes(self, serial):
        item = self.office._items.get(f"se {int(serial, 16)}")
        return item.changes if item else None

    def owed(self, till, today):
        """(codes of which one must be shown, the latest day to show) for each duty that is not done."""
        receipts, name, week = till.receipts, till.register.id, timedelta(7)
        closing = receipts[-1] if till.closed else None
        if not till.imported and receipts[0].code not in self.passed:
            yield {"check-start"}, receipts[0].time.date() + week
        if closing and f"kasse {name}" not in self.office._ended:
            yield {"decommission"}, closing.time.date() + week
        for serial in till.had:
            if self.changes(serial) is None and f"se {int(serial, 16)}" not in self.office._ended:
                yield {"register-unit"}, today + week
        last_sales = {(r.time.year, r.time.month): r for r in receipts if r.kind == "sale"}
        saved = [exported(os.path.abspath(path)) for path in Path("archive").glob(f"dep-{name}-*")]
        for (year, month), sale in last_sales.items():
            later = receipts[sale.position :]
            monthly = next((r for r in later if r.kind in ("monthly", "annual")), closing)
            if (year, month) < (today.year, today.month) and monthly is None:
                yield {"monthly-receipt", "annual-receipt"}, today
            quarter_end = date(year + (month > 9), (month + 2) // 3 * 3 % 12 + 1, 1) - timedelta(1)
            if sale.position > till.imported and (today > quarter_end or closing):
                whole = monthly and [r.jws for r in receipts[: monthly.position]]
                if not whole or not any(each[: len(whole)] == whole for each in saved):
                    yield {"export"}, quarter_end + week
            is_last = (year, month) == max(key for key in last_sales if key[0] == year)
            ended_in_it = closing and closing.time.year == year
            settled = str(year) in till.decided or any(r.code in self.passed for r in later)
            if is_last and year < today.year and not ended_in_it and not settled:
                yield {"check-annual"}, date(year + 1, 2, 15)
        for signed, run in groupby(receipts, lambda receipt: receipt.signed):
            run = list(run)
            if not signed and run[0].number not in till.decided and self.unreported(run):
                yield {"outage-start"}, run[0].time.date() + week

    def unreported(self, run):
        """Unsigned receipts for over 48 hours, all the while FinanzOnline has had the unit as working."""
        changes = self.changes(serial_of(run[0]))
        if not changes or run[-1].time - max(run[0].time, changes[0].time) <= timedelta(hours=48):
            return False
        at_first = [change for change in changes if change.time <= run[0].time][-1:]
        during = [change for change in changes if run[0].time < change.time <= run[-1].time]
        return all(change.status != "AUSFALL" for change in at_first + during)

    def check(self, shown, today):
        everything = {(duty.what, duty.subject) for duties in shown.values() for duty in duties}
        kinds = {what for what, _ in everything}
        for till, duties in shown.items():
            till.read()
            for codes, by in self.owed(till, today):
                assert any(duty.what in codes and duty.by <= by for duty in duties), (today, till.register.id, codes)
            for serial in till.had - self.in_use() - {till.signer, till.standby}:
                if self.changes(serial) and not any(serial in (t.signer, t.standby) for t in self.tills):
                    assert ("decommission-unit", serial) in everything or "outage-end" in kinds, (today, serial)
        for receipt in (receipt for till in shown for receipt in till.receipts[-3:] if receipt.signed):
            changes = self.changes(serial_of(receipt))
            if changes and changes[-1].status == "AUSFALL" and changes[-1].time < receipt.time:
                assert "outage-end" in kinds, (today, receipt)

    def signed_while_reported_as_failed(self):
        for receipt in (receipt for till in self.tills for receipt in till.receipts if receipt.signed):
            before = [change for change in self.changes(serial_of(receipt)) or () if change.time <= receipt.time]
            if before and before[-1].status == "AUSFALL":
                yield receipt


@pytest.mark.parametrize("seed", range(int(os.environ.get("YEARS_SEEDS", 2))))
def test_no_deadline_passes_without_its_duty_being_done_or_shown(enter, clock, monkeypatch, seed):
    monkeypatch.setattr(archive, "save_backup", lambda store, folder: None)  # no deadline hangs on it
    business = Business(Shop(enter, clock), seed)
    first = clock().date()
    for number in range(DAYS):
        day = first + timedelta(number)
        business.trade(number, day)
        shown = business.night(number, day + timedelta(1))
        business.check(shown, day + timedelta(1))
        if number > business.access_from and (business.happens(20) or number > DAYS - 4):
            business.decide(shown)
    assert list(business.signed_while_reported_as_failed()) == []
    assert [duty for duties in shown.values() for duty in duties] == []
    assert len(business.passed) >= 8 and business.shop.service.sent("beginn_ausfall")
