"""The daily job: all that is due and needs no person."""
