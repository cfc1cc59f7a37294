"""The ``Register``, which has receipts signed and stored."""
