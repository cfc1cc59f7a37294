"""Exports with one defect each. ``scripts/make-fixtures`` writes them to fixtures/faulty."""

from support.forge import AES_KEY, Key, Till, b64, b64url, chain_value, crypt, qr_of, unb64url


def chained_over(what):
    till = Till()
    for _ in range(6):
        till.add(500, chain=chain_value(what(till.receipts[-1])))
    return till


def counting(total_of, sign=1, kind="sale", size=8):
    """``total_of`` gives the till's counter from the true total and the amount of the one odd receipt."""
    till = Till(size=size).add(
        sign * 300, 0, 0, 200 * sign, kind=kind, total=total_of(500 * sign, 200 * sign) if kind == "sale" else None
    )
    for _ in range(5):
        odd = 200 * sign if kind == "sale" else 500
        till.add(sign * 1250, total=total_of(till.total + sign * 1250, odd))
    return till


def edited(change):
    till = Till().sell(8)
    change(till.receipts)
    return till


def swap(receipts):
    receipts[3], receipts[4] = receipts[4], receipts[3]


def change_amount(receipts):
    header, payload, signature = receipts[3].split(".")
    receipts[3] = ".".join((header, b64url(unb64url(payload).replace(b"_3,70_", b"_1,70_")), signature))


def stalled():
    till = Till().sell(2)
    stuck = chain_value(till.receipts[-1])
    for _ in range(3):
        till.add(100, signed=False, chain=stuck)
    return till.add(chain=stuck).sell(1)


def wrong_end():
    till = Till(size=5)
    for _ in range(5):
        till.add(700, plain=(till.total + 700).to_bytes(8, "big")[:5])
    return till


def wrong_key():
    till = Till(start=False)
    for index in range(8):
        total = (100 * index).to_bytes(8, "big")
        till.add(100 * bool(index), counter=b64(crypt(AES_KEY[::-1], "KASSE-1", str(index + 1), total)))
    return till


def yearly_numbers():
    till = Till(time="2024-12-30T10:00:00").sell(5).add()
    for number in range(1, 7):
        till.add(100, number=str(number), time=f"2025-01-0{number}T10:00:00")
    return till


def restored_backup():
    till = Till().sell(5)
    for number in range(2, 7):
        till.add(100, number=str(number))
    return till


def second_start():
    till = Till().sell(3)
    till.total = 0
    return till.add(chain=chain_value("KASSE-1")).sell(3)


def foreign_signature():
    till = Till().sell(2)
    own, till.key = till.key, Key(0x1234)
    till.add(100, serial=own.serial).key = own
    return till.sell(2)


#: Name, then the till, the code and position of the one error, and words in its message.
MISTAKES = {
    "chain-over-padded-jws": (chained_over(lambda jws: jws + "=="), "chain", 2, "with == appended"),
    "chain-over-signature": (chained_over(lambda jws: jws.split(".")[2]), "chain", 2, "signature alone"),
    "chain-over-qr-text": (chained_over(qr_of), "chain", 2, "QR text"),
    "chain-over-empty-string": (chained_over(lambda jws: ""), "chain", 2, "empty string"),
    "chain-starts-unhashed": (Till(start=False).add(chain=b64(b"KASSE-1")).sell(3), "chain", 1, "register id itself"),
    "chain-stalls-in-outage": (stalled(), "chain", 5, "stalls in an outage"),
    "counter-cut-from-wrong-end": (wrong_end(), "counter", 2, "wrong end"),
    "counter-unsigned": (counting(lambda total, _: abs(total), -1), "counter", 2, "unsigned"),
    "counter-in-euros": (counting(lambda total, _: total // 100), "counter", 2, "in euros"),
    "counter-without-zero-rate": (counting(lambda total, odd: total - odd), "counter", 2, "0 % field"),
    "counter-counts-training": (
        counting(lambda total, odd: total + odd, kind="training"),
        "counter",
        3,
        "training amounts",
    ),
    "counter-omits-storno": (counting(lambda total, odd: total - odd, kind="storno"), "counter", 3, "storno amounts"),
    "counter-wrong-aes-key": (wrong_key(), "counter", 1, "AES key is wrong"),
    "counter-wrong-once": (Till().sell(2).add(100, total=77777).sell(3), "counter", 4, "777,77"),
    "counter-skips-a-sale": (Till().sell(2).add(100, count=False).sell(3), "counter", 4, "add up to"),
    "storno-marker-encoded-twice": (Till().add(-100, counter="VTFSUA==").sell(2), "format", 2, "encoded twice"),
    "training-marker-encoded-twice": (
        Till().add(100, kind="training", counter="VkZKQg==").sell(2),
        "format",
        2,
        "encoded twice",
    ),
    "underscore-in-number": (Till().sell(1).add(100, number="A_7").sell(2), "format", 3, "holds an underscore"),
    "signature-of-66-bytes": (Till().add(100, trailer=b"\x90\0").sell(2), "format", 2, "card's status"),
    "signature-by-another-key": (foreign_signature(), "signature", 4, "not valid"),
    "header-not-es256": (Till().add(100, header=b'{"alg":"none"}').sell(2), "format", 2, "header"),
    "amount-without-decimals": (Till().add(1100, amounts="11_0,00_0,00_0,00_0,00").sell(2), "format", 2, "'11'"),
    "numbers-restart-each-year": (yearly_numbers(), "number", 8, "restart each year"),
    "numbers-restart-after-backup": (restored_backup(), "number", 7, "backup"),
    "second-start-receipt": (second_start(), "start", 5, "second start receipt"),
    "start-receipt-missing": (edited(lambda receipts: receipts.pop(0)), "start", 1, "partial"),
    "start-receipt-unsigned": (Till(start=False).add(signed=False).add().sell(1), "start", 1, "unsigned"),
    "collective-receipt-missing": (Till().add(100, signed=False).sell(4), "collective", 4, "Sammelbeleg"),
    "time-steps-back": (Till().sell(2).add(100, time="2025-03-03T07:00:00").sell(2), "time", 4, "earlier"),
    "time-repeats-autumn-hour": (
        Till(time="2025-10-26T02:50:00").add(100, time="2025-10-26T02:05:00"),
        "time",
        2,
        "clock change",
    ),
    "another-register": (Till().sell(1).add(100, register="KASSE-2").sell(2), "register", 3, "KASSE-2"),
    "receipt-removed": (edited(lambda receipts: receipts.pop(3)), "chain", 4, "missing"),
    "receipt-repeated": (edited(lambda receipts: receipts.insert(3, receipts[3])), "number", 5, "twice"),
    "receipts-swapped": (edited(swap), "chain", 4, "out of order"),
    "amount-changed": (edited(change_amount), "signature", 4, "changed after signing"),
}
