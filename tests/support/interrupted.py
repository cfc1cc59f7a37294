"""A till that gets real signals in the middle of its sales. It prints each receipt that it is given."""

import itertools
import os
import random
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from rksv import Register, Sale

store, wanted, chance = sys.argv[1], int(sys.argv[2]), random.Random(sys.argv[3])
register, elsewhere = Register.open(store), Register.open(store + ("?application_name=x" if "://" in store else ""))
amounts, other_thread = itertools.count(1), ThreadPoolExecutor(1)
armed, hits, duration = False, 0, 0.005


def interrupt(*_):
    global armed
    if armed:
        armed = False
        # An alarm's handler raises what it likes, and TimeoutError is an OSError.
        raise chance.choice([KeyboardInterrupt, TimeoutError, SystemExit])()


def new_sale():
    amount = next(amounts)
    return Sale(normal=str(amount), reference=amount)


def acknowledge(receipt):
    print(receipt.jws, flush=True)
    assert receipt.signed and elsewhere.find(receipt.number).jws == receipt.jws


signal.signal(signal.SIGALRM, interrupt)
acknowledge(register.sign(new_sale()))
while hits < wanted:
    sale, began = new_sale(), time.monotonic()
    try:
        armed = True
        signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-5, duration))
        receipt = register.sign(sale)
        armed = False
        duration = time.monotonic() - began
    except (KeyboardInterrupt, TimeoutError, SystemExit):
        hits, duration = hits + 1, duration * 1.1
        # The traceback is still alive here, so the garbage collector has let go of nothing.
        if chance.random() < 0.5:
            acknowledge(other_thread.submit(chance.choice([register, elsewhere]).sign, new_sale()).result())
        receipt = register.sign(sale)
    acknowledge(receipt)
os.kill(os.getpid(), signal.SIGKILL)
