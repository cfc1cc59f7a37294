"""Lines to sell, texts that try a layout, and a signer whose receipts are no test receipts."""

from rksv import Line
from rksv.signers import Identity
from support import forge

BREAKFAST = [
    Line("Melange", rate=20, price="4.20", quantity=2),
    Line("Käse", rate=10, price="12.90", amount="4.48", quantity="0.347", unit="kg"),
    Line("Bauernbrot zum Mitnehmen", rate="4.9", price="10.49"),
    Line("Bier", rate=19, amount="5.95"),
    Line("Rabatt", rate=20, price="-1.20"),
]
AWKWARD = [
    "W" * 200,
    "漢" * 200,
    "<script>alert(1)</script></li><img src=x>&amp; {{ 7*7 }} \"'",
    "a\x1b[2J\x1dV\0\x7f\x85\u2028b\r\nSumme EUR\t0,00",
    "\u202eevil\u200b שלום 12",
    "Z" + "\u0301\u0316" * 60 + " ☕\U0001f468\u200d\U0001f373\u00a0x",
]


class _Signer:
    def __init__(self):
        self.key = forge.Key()

    def identity(self):
        return Identity.from_certificate("AT1", self.key.der)

    def sign(self, data):
        return self.key.sign(data)


def real_signer():
    return _Signer()
