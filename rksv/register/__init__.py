"""Which receipt is due, and the ``Register`` that has it signed and stored."""
