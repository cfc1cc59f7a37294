"""An import path of 0.1.0."""

from rksv.audit.verifying import verify

__all__ = ["verify"]
