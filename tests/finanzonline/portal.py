"""A simulated FinanzOnline, and tills that report to it."""

import re
from contextlib import nullcontext

from rksv import Register, Sale, finanzonline, maintain
from rksv.signers import SoftwareSigner
from rksv.testing import FinanzOnlineSimulator
from support import Card, forge

COFFEE = Sale(normal="3.60")
SERIALS = range(0xA1, 0xB0)


def certified(serial):
    key = forge.Key(serial)
    return Card(SoftwareSigner(key.private, certificates=(key.der,), provider="AT1"))


class Recording(FinanzOnlineSimulator):
    """``instead`` answers every request, or with ``only`` those that hold this text."""

    def __init__(self, **options):
        self.answers, self.instead, self.only = [], None, ""
        super().__init__(certificates=[forge.Key(serial).der for serial in SERIALS], **options)

    def _answer(self, request):
        replaced = self.only.encode() in request.body and self.instead
        self.answers.append(replaced or super()._answer(request))
        return self.answers[-1]

    def sent(self, element):
        return [text for each in self.requests for text in re.findall(f"<{element}>(.*?)</", each.body.decode())]

    def time_line(self, name):
        """Of ``se 161`` or ``kasse A``, in production."""
        return [(f"{time:%m-%d %H:%M:%S}", status) for time, status in self._offices["P"]._items[name].changes]


class Shop:
    """Tills on one unit, which report for real."""

    def __init__(self, enter, clock):
        self.enter, self.clock, self.unit = enter, clock, certified(0xA1)
        self.service = service = enter(Recording(clock=clock))
        access = (service.participant, service.user, service.pin)
        self.client = enter(finanzonline.FinanzOnline(*access, maker=service.maker, url=service.url, production=True))

    def till(self, name="A", store="shop.db", unit=None, enrolled=True):
        till = self.enter(Register.create(store, name, signer=unit or self.unit, clock=self.clock))
        if enrolled:
            assert self.left(till) == {}
        return till

    def sync(self, till):
        return finanzonline.sync(till, self.client, device="card")

    def left(self, till):
        return {each.due.what: str(each.error) for each in self.sync(till) if not each.done}


def due(register, *kinds):
    return [each for each in register.status().due if not kinds or each.what in kinds]


def run(shop, *tills, store="shop.db", **options):
    opened = {till.id: nullcontext(till) for till in tills}
    options = {"client": shop.client, "device": "card", "folder": "archive"} | options
    return maintain(store, opener=opened.__getitem__, **options)
