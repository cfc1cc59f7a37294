from contextlib import closing

import pytest

from rksv import CredentialsError, InputError, Register, Sale
from rksv.signers import open_signer
from support import softhsm
from support.checks import DATA, assert_signed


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
