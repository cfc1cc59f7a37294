"""Two instances of the service on one store, killed in turn while eight tills sell."""

import itertools
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import requests

from rksv import Register
from support import free_port
from support.checks import assert_register_sound
from support.serving import Instance, Till, new_token, until

TILLS = 8
REGISTERS = ("KASSE-1", "Kassa 2/Süd")


def sell_through_kills(store, kills, sales_between, ministry, folder, pause=0.0):
    """Asserts that every acknowledged sale is stored once, and nothing else is. Returns what happened, counted."""
    for register in REGISTERS:
        Register.create(store, register).close()
    token, ports, ended = new_token(store), (free_port(), free_port()), threading.Event()
    acknowledged, events = {}, []

    def sell(place):
        chance, register = random.Random(place), REGISTERS[place % len(REGISTERS)]
        tills = [Till(f"http://127.0.0.1:{port}", token, register) for port in ports]
        for count in itertools.count():
            if ended.wait(pause):
                return
            sale = {"reference": f"{place}-{count}", "normal": f"{chance.randrange(1, 90)}.{count % 100:02}"}
            deadline = time.monotonic() + 120
            while time.monotonic() < deadline:
                try:
                    answer = chance.choice(tills).ask("POST", "sales", json=sale)
                except requests.RequestException as error:
                    events.append("refused connections" if "refused" in str(error) else "requests cut off")
                    continue
                assert answer.status_code in (200, 201, 503), answer.text
                if answer.status_code != 503:
                    break
            events.append("stored but unanswered" if answer.status_code == 200 else "new")
            assert (answer.json()["reference"], answer.json()["total"]) == (sale["reference"], sale["normal"])
            acknowledged[register, sale["reference"]] = answer.json()["jws"]

    instances = []
    with ThreadPoolExecutor(TILLS) as pool:
        try:
            instances += (Instance(store, port=port) for port in ports)
            selling = [pool.submit(sell, place) for place in range(TILLS)]
            for turn in range(kills):
                Till(instances[turn % 2].url, token).get("/health")
                goal = len(acknowledged) + sales_between
                until(lambda goal=goal: len(acknowledged) >= goal or any(each.done() for each in selling))
                instances[turn % 2].kill()
                instances[turn % 2] = Instance(store, port=ports[turn % 2])
            ended.set()
            for each in selling:
                each.result()
        finally:
            ended.set()
            for instance in instances:
                instance.kill()
    stored = []
    for register_id in REGISTERS:
        with Register.open(store, register_id) as register:
            stored += [((register_id, each.reference), each.jws) for each in assert_register_sound(register)]
            assert ministry.register_failures(register, folder) == []
    assert sorted(stored) == sorted(acknowledged.items())
    return Counter(events, sales=len(stored), kills=kills)
