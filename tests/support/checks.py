"""Assertions that several tests make."""

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from rksv import Register
from support import forge

DATA = b"header.payload"


def assert_register_sound(register):
    """By the tests' own auditor and by ours. Returns the register's sales."""
    receipts = list(register.receipts())
    forge.assert_sound([each.jws for each in receipts], register.aes_key)
    assert register.verify().valid
    return [each for each in receipts if each.kind == "sale"]


def assert_sound(store, register_id=None):
    with Register.open(store, register_id) as register:
        return assert_register_sound(register)


def assert_signed(certificate, signature, data=DATA):
    der = utils.encode_dss_signature(int.from_bytes(signature[:32], "big"), int.from_bytes(signature[32:], "big"))
    x509.load_der_x509_certificate(certificate).public_key().verify(der, data, ec.ECDSA(hashes.SHA256()))
