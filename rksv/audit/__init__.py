"""The audit of any maker's chain."""
