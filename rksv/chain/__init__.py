"""Which receipts come next. The rules take values, the time among them, and do no I/O."""
