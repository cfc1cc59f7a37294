"""Assertions that several tests make."""

from support import forge


def assert_register_sound(register):
    """By the tests' own auditor and by ours. Returns the register's sales."""
    receipts = list(register.receipts())
    forge.assert_sound([each.jws for each in receipts], register.aes_key)
    assert register.verify().valid
    return [each for each in receipts if each.kind == "sale"]
