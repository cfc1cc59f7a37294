"""Plumbing that is no part of the product: files, text, JSON streams and HTTP."""
