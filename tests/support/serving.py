"""The service on a loopback port, in a thread or in a process, and a till that calls it."""

import json
import re
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from importlib import resources
from urllib.parse import quote

import requests

import support
from rksv.stores import open_store


def described():
    return json.loads(resources.files("rksv.serve").joinpath("openapi.json").read_bytes())


def new_token(store, name="till", registers=(), read_only=False):
    from rksv.serve import tokens

    with closing(open_store(store)) as opened:
        return tokens.create(opened, name, registers, read_only, int(time.time()))


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


class Till:
    """A path that begins with / is the service's, and any other is its register's."""

    def __init__(self, url, token, register="KASSE-1", **options):
        self.url, self.token, self.register, self._options = url, token, register, options

    def at(self, register=None, token=None):
        return Till(self.url, token or self.token, register or self.register, **self._options)

    def ask(self, method, path, status=None, headers=(), **options):
        if not path.startswith("/"):
            path = f"/v1/registers/{quote(self.register, safe='')}{'/' * bool(path)}{path}"
        headers = {"Authorization": f"Bearer {self.token}", **dict(headers)}
        with requests.Session() as session:
            session.trust_env = False
            answer = session.request(method, self.url + path, headers=headers, timeout=90, **self._options | options)
        assert status in (None, answer.status_code), answer.text
        if answer.status_code >= 400:
            assert answer.headers["Content-Type"] == "application/problem+json"
            assert answer.json()["status"] == answer.status_code
        return answer

    def get(self, path="", status=200, **query):
        return self.ask("GET", path, status, params=query).json()

    def post(self, path, status=201, **body):
        return self.ask("POST", path, status, json=body).json()

    def sell(self, reference, status=201, **body):
        return self.post("sales", status, reference=reference, **{"normal": "1.00"} | body)


@contextmanager
def in_thread(store, clock=None, most_open=100):
    """Yields a till with a token for everything, and the service as its ``service``."""
    from rksv.serve import server
    from rksv.serve.registers import Registers
    from rksv.serve.service import Service

    with ExitStack() as stack:
        service = stack.enter_context(closing(Service(Registers(store, most_open, clock))))
        listener = stack.enter_context(server.listen(server.resolve("127.0.0.1", 0)))
        till = Till(server.url_of(listener, False), new_token(store, f"till at {listener.getsockname()[1]}"))
        till.service, running = service, server.Server(service)
        thread = threading.Thread(target=running.run, args=([listener],))
        thread.start()
        stack.callback(thread.join)
        stack.callback(running.stop)
        yield till


class Instance:
    """``rksv serve`` in a process of its own. ``log`` is all that it has written."""

    def __init__(self, store, *flags, port=0, **options):
        self._lines = []
        self.process = support.start("serve", "--store", store, "--port", port, *flags, **options)
        self._reader = threading.Thread(target=lambda: [self._lines.append(line) for line in self.process.stderr])
        self._reader.start()
        until(lambda: "Serving" in self.log or not self._reader.is_alive())
        assert "Serving" in self.log, self.log
        self.url = re.search(r" at (http\S+)", self.log)[1]

    @property
    def log(self):
        return "".join(self._lines)

    def wait(self):
        status = self.process.wait(60)
        self._reader.join()
        if not self.process.stdout.closed:
            with self.process:
                self._lines.append(self.process.stdout.read())
        return status

    def kill(self):
        self.process.kill()
        self.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
