"""An import path of 0.1.0."""

from rksv.audit.report import Finding, Report

__all__ = ["Finding", "Report"]
