import os
import shutil
import subprocess
import sys
import threading
from contextlib import closing

import pytest

from rksv import CredentialsError, InputError, RefusedError, Register, Sale, UnavailableError
from rksv.signers import open_signer
from rksv.signers.contract import SecretRefusedError
from rksv.signers.terminal import Terminal, terminal
from support import softhsm
from support.checks import DATA, assert_signed
from support.pcsc import until

# From the PKCS#11 standard.
DEVICE_ERROR, FUNCTION_CANCELED, PIN_LOCKED, SESSION_HANDLE_INVALID = 0x30, 0x50, 0xA4, 0xB3
FINAL_TRY = 0x20000


@pytest.fixture
def card_module(tmp_path, monkeypatch):
    if not (softhsm.module() and shutil.which("gcc")):
        pytest.skip("SoftHSM2 or gcc is not installed")
    monkeypatch.setenv("SOFTHSM2_CONF", "")  # so that it is put back
    return lambda **key_attributes: softhsm.CardModule(tmp_path, **key_attributes)


@pytest.fixture
def connect(enter):
    return lambda uri, pin=softhsm.PIN: enter(closing(open_signer(uri, secret=pin)))


def signs(signer):
    assert_signed(signer.identity().certificate, signer.sign(DATA))
    return True


def wait_for_the_module():
    until(lambda: all(each.name != "rksv-pkcs11" for each in threading.enumerate()), "the module has answered")


def failure(signer):
    with pytest.raises((RefusedError, UnavailableError)) as caught:
        signer.sign(DATA)
    return type(caught.value)


@pytest.mark.parametrize(("option", "serial"), [("", softhsm.RKSV_SERIAL), ("&cert-serial=0BAD", softhsm.OTHER_SERIAL)])
def test_the_key_is_chosen_by_its_certificate(token, option, serial):
    with closing(open_signer(token + option, secret=softhsm.PIN)) as signer:
        assert signer.identity().serial == f"{serial:x}"
        assert_signed(signer.identity().certificate, signer.sign(DATA))


def test_a_wrong_pin_is_never_tried_twice(token):
    causes = []
    for _ in range(3):
        with pytest.raises(CredentialsError) as caught:
            open_signer(token, secret="wrong-pin").sign(DATA)
        causes.append(str(caught.value))
    assert ["PinIncorrect" in cause for cause in causes] == [True, False, False]
    assert "not tried again" in causes[1]


def test_a_missing_card_is_an_outage(token):
    Register.create("shop.db", "K", signer=token, secret=softhsm.PIN).close()
    with Register.open("shop.db", signer=token.replace("till%20card", "absent"), secret=softhsm.PIN) as register:
        assert not register.sign(Sale(normal="1")).signed


def test_two_registers_share_a_card(token):
    with Register.create("shop.db", "A", signer=token, secret=softhsm.PIN) as one:
        Register.create("shop.db", "B", signer=token, secret=softhsm.PIN).close()
        assert one.sign(Sale(normal="1")).signed


def test_a_missing_module_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot load"):
        open_signer(f"pkcs11:token=x?module-path={tmp_path}/absent.so&provider=AT1", secret="1234")


@pytest.mark.parametrize(
    ("selection", "serial"),
    [
        ("object=C.CH.EKEY", softhsm.OTHER_SERIAL),
        ("object=SK.CH.EKEY", softhsm.OTHER_SERIAL),
        ("object=SK.CH.SIG;type=private", softhsm.RKSV_SERIAL),
        ("object=SK.CH.EKEY;type=private", softhsm.OTHER_SERIAL),
        ("object=C.CH.EKEY;type=private", softhsm.OTHER_SERIAL),
        ("object=C.CH.EKEY;type=cert", softhsm.OTHER_SERIAL),
        ("id=%0B%AD;type=private", softhsm.OTHER_SERIAL),
        ("type=private", softhsm.RKSV_SERIAL),
        ("object=SK.CH.SIG;type=cert", None),
        ("object=SK.CH.SIG;id=%0B%AD", None),
        ("object=absent", None),
    ],
)
def test_a_label_may_be_the_keys_own(token, connect, selection, serial):
    signer = connect(token.replace("?", f";{selection}?"))
    if serial is None:
        assert failure(signer) is RefusedError
    else:
        assert signer.identity().serial == f"{serial:x}" and signs(signer)


def test_the_type_decides_between_a_key_and_a_certificate_of_one_label(card_module, connect):
    uri = card_module(LABEL="C.CH.EKEY").uri  # both keys
    serials = [
        connect(uri.replace("?", f";object=C.CH.EKEY{kind}?")).identity().serial
        for kind in ("", ";type=cert", ";type=private")
    ]
    assert serials == ["bad", "bad", "7a11"]


@pytest.mark.parametrize("option", [";type=data?", ";type=privat?", "?timeout=0&", "?timeout=soon&"])
def test_a_bad_type_or_time_out_is_named(token, option):
    with pytest.raises(InputError, match=r"type|time-?out"):
        open_signer(token.replace("?", option), secret=softhsm.PIN)


def test_a_key_that_may_not_sign_is_refused(card_module, connect):
    assert failure(connect(card_module(SIGN=False).uri)) is RefusedError


@pytest.mark.parametrize("call", ["login_fault", "sign_fault"])
def test_a_cancelled_function_is_an_outage_that_ends(card_module, clock, call):
    module = card_module()
    Register.create("shop.db", "K", signer=module.uri, secret=softhsm.PIN, clock=clock).close()
    with Register.open("shop.db", secret=softhsm.PIN, clock=clock) as register:
        module.set(**{call: FUNCTION_CANCELED})
        assert not register.sign(Sale(normal="1")).signed
        module.set(**{call: 0})
        clock.advance(minutes=5)
        assert [each.kind for each in register.sign(Sale(normal="1")).preceded_by] == ["collective"]


def test_a_module_that_cannot_start_is_an_outage_that_ends(card_module, connect):
    module = card_module()
    module.set(initialize_fault=DEVICE_ERROR)
    signer = connect(module.uri)
    assert failure(signer) is UnavailableError
    module.set(initialize_fault=0)
    assert signs(signer)


def test_a_pin_refused_in_signing_is_shown_to_the_card_once(card_module, connect):
    module = card_module()
    module.set(defers_pin=True)
    one, other = connect(module.uri, "wrong"), connect(module.uri, "wrong")
    assert one.identity() == other.identity()
    failures = [failure(each) for each in (one, other, one, connect(module.uri, "wrong"))]
    assert module["pins_shown"] == 1
    assert failures == [SecretRefusedError, CredentialsError, CredentialsError, CredentialsError]
    assert signs(connect(module.uri))


def test_one_signers_pin_is_not_taken_for_anothers(card_module, connect):
    module = card_module()
    module.set(defers_pin=True)
    wrong, right = connect(module.uri, "wrong"), connect(module.uri)
    wrong.identity()
    assert signs(right)
    assert failure(wrong) is SecretRefusedError
    assert signs(right)


@pytest.mark.parametrize(
    ("fault", "proven", "tries"),
    [(FUNCTION_CANCELED, False, 1), (FUNCTION_CANCELED, True, 2), (SESSION_HANDLE_INVALID, False, 2)],
)
def test_a_pin_that_may_have_cost_a_try_is_not_repeated_at_once(card_module, connect, fault, proven, tries):
    module = card_module()
    module.set(defers_pin=True)
    signer = connect(module.uri)
    assert signs(signer) if proven else signer.identity()
    module.set(sign_fault=fault, signings=0)
    assert (failure(signer), module["signings"]) == (UnavailableError, tries)


def test_the_last_try_is_never_spent_and_a_lock_is_told(card_module, connect):
    module = card_module()
    module.set(added_flags=FINAL_TRY)
    assert (failure(connect(module.uri)), module["pins_shown"]) == (CredentialsError, 0)
    module.set(added_flags=0, sign_fault=PIN_LOCKED)
    with pytest.raises(SecretRefusedError) as caught:
        connect(module.uri).sign(DATA)
    assert caught.value.tries_left == 0


def test_a_key_that_wants_the_pin_each_time_gets_it(card_module, connect):
    module = card_module(ALWAYS_AUTHENTICATE=True)
    signer = connect(module.uri)
    assert signs(signer) and signs(signer)
    assert module["pins_shown"] == 3
    module.set(added_flags=FINAL_TRY)  # another program has spent tries
    assert (failure(signer), module["pins_shown"]) == (CredentialsError, 3)


@pytest.mark.parametrize("pin", [None, "not needed"])
def test_a_module_without_a_login_signs(card_module, connect, pin):
    module = card_module(PRIVATE=False)
    module.set(has_no_login=True)
    with Register.create("shop.db", "K", signer=module.uri, secret=pin) as register:
        assert register.sign(Sale(normal="1")).signed
    assert failure(connect(module.uri.replace("till%20card", "absent"), pin)) is UnavailableError


def test_a_token_that_wants_a_pin_asks_for_it(token, connect, request):
    with pytest.raises(CredentialsError, match="RKSV_SIGNER_SECRET"):
        open_signer(token)
    terminal.set(Terminal(lambda _: softhsm.PIN, print))
    request.addfinalizer(lambda: terminal.set(None))
    assert signs(connect(token, None))


def test_a_pin_that_turns_out_to_be_needed_is_named(card_module, connect):
    module = card_module()
    module.set(has_no_login=True)
    signer = connect(module.uri, None)
    module.set(has_no_login=False)
    with pytest.raises(CredentialsError, match="wants a PIN"):
        signer.sign(DATA)


@pytest.mark.parametrize("block", ["initialize_blocks", "sign_blocks"])
def test_a_call_that_blocks_is_an_outage_and_is_not_joined_by_others(card_module, connect, block):
    module = card_module()
    module.set(**{block: True})
    try:
        signer = connect(module.uri + "&timeout=1")
        assert failure(signer) is UnavailableError
        with pytest.raises(UnavailableError, match="earlier call"):
            connect(module.uri + "&timeout=600").sign(DATA)
        signer.close()
        assert module["signings"] == (block == "sign_blocks")
    finally:
        module.set(**{block: False})
    wait_for_the_module()
    assert signs(connect(module.uri))


def test_a_refusal_that_comes_after_the_time_out_still_counts(card_module, connect):
    module = card_module()
    module.set(defers_pin=True, sign_blocks=True)
    signer = connect(module.uri + "&timeout=1", "wrong")
    try:
        assert failure(signer) is UnavailableError
    finally:
        module.set(sign_blocks=False)
    wait_for_the_module()
    assert [failure(signer), failure(signer), module["pins_shown"]] == [SecretRefusedError, CredentialsError, 1]


def test_a_process_ends_although_its_module_still_blocks(card_module):
    module = card_module()
    Register.create("shop.db", "K", signer=module.uri, secret=softhsm.PIN).close()
    program = """
import ctypes, sys, rksv
uri, pin = sys.argv[1:]
ctypes.c_ulong.in_dll(ctypes.CDLL(uri.split("module-path=")[1].split("&")[0]), "sign_blocks").value = 1
with rksv.Register.open("shop.db", signer=uri + "&timeout=1", secret=pin) as register:
    print(register.sign(rksv.Sale(normal="1")).signed)
"""
    done = subprocess.run([sys.executable, "-c", program, module.uri, softhsm.PIN], capture_output=True, timeout=60)
    assert (done.returncode, done.stdout.strip()) == (0, b"False"), done.stderr


# python-pkcs11 ends a search that could not begin when it collects it, and that fails again.
@pytest.mark.filterwarnings("ignore:.*OperationContext.__del__:pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("first_call", ["sign", "identity"])
def test_a_login_that_the_module_has_dropped_is_made_again(card_module, connect, first_call):
    module = card_module()
    signer = connect(module.uri)
    signer.identity()
    module.forget_sessions()
    assert signer.sign(DATA) if first_call == "sign" else signer.identity()
    assert signs(signer) and module["pins_shown"] == 2


def test_a_running_till_signs_again_once_its_card_is_unlocked_and_checked(card_module):
    module = card_module()
    with Register.create("shop.db", "K", signer=module.uri, secret=softhsm.PIN) as register:
        module.set(sign_fault=PIN_LOCKED, signings=0)
        for _ in range(3):
            with pytest.raises(CredentialsError):
                register.sign(Sale(normal="1"))
        assert module["signings"] == 1
        module.set(sign_fault=0)
        command = [sys.executable, "-m", "rksv", "signer", "check", "--store", "shop.db"]
        subprocess.run(command, env={**os.environ, "RKSV_SIGNER_SECRET": softhsm.PIN}, check=True)
        assert register.sign(Sale(normal="1")).signed
