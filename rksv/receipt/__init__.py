"""Receipts as values: no I/O."""
