"""A receipt's QR code, for screens and printers. Pass ``receipt.code``."""

from rksv.render.qr import matrix, png, svg, text

__all__ = ["matrix", "png", "svg", "text"]
