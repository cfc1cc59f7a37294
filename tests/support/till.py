"""A till in a process of its own, which a test can make sell, freeze or crash."""

import json
import subprocess
import sys

_PROGRAM = """
import json, os, shutil, sys, rksv
exec(sys.argv[2])
register = rksv.Register.open(sys.argv[1])
def sell(reference):
    return register.sign(rksv.Sale.of([rksv.Line("Melange", rate=20, price="4.20")], reference=reference)).jws
print("{}", flush=True)
for line in sys.stdin:
    try:
        answer = {"value": eval(line)}
    except rksv.RksvError as error:
        answer = {"error": type(error).__name__, "message": str(error)}
    print(json.dumps(answer, default=str), flush=True)
register.close()
"""


class Till:
    def __init__(self, store, name="till", setup="", **options):
        command, pipe = [sys.executable, "-c", _PROGRAM, str(store), setup], subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, **options)
        self.name, self.acknowledged = name, []
        assert self.process.stdout.readline()

    def send(self, expression):
        print(expression, file=self.process.stdin, flush=True)

    def answer(self):
        return json.loads(self.process.stdout.readline())

    def do(self, expression):
        self.send(expression)
        return self.answer()

    def try_to_sell(self):
        answer = self.do(f"sell('{self.name}-{len(self.acknowledged)}')")
        if "value" in answer:
            self.acknowledged.append(answer["value"])
        return answer

    def sell(self, count):
        for _ in range(count):
            answer = self.try_to_sell()
            assert "value" in answer, answer

    def crash(self):
        self.process.kill()
        self.process.wait()

    def end(self):
        self.process.stdin.close()
        assert self.process.wait() == 0

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.process.kill()
        self.process.__exit__(*failure)
