"""Reading a QR code from a photo."""

from __future__ import annotations

import warnings

from rksv._internal.files import Path
from rksv._internal.text import printable
from rksv.errors import InputError, missing_extra


def scan(path: Path) -> str:
    try:
        import zxingcpp
        from PIL import Image
    except ImportError:
        raise missing_extra("scan", "Reading a photo") from None
    try:
        with warnings.catch_warnings(), Image.open(path) as picture:
            warnings.simplefilter("ignore")
            # Transparent pixels would otherwise turn black.
            white = Image.new("RGBA", picture.size, "white")
            grey = Image.alpha_composite(white, picture.convert("RGBA")).convert("L")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise InputError(f"{printable(path)} is damaged or too large to read as a picture") from None
    found = list(dict.fromkeys(each.bytes.decode(errors="replace") for each in zxingcpp.read_barcodes(grey)))
    # Receipts often carry a second code, for a survey or a loyalty card.
    found = [text for text in found if text.startswith("_R")] or found
    if len(found) != 1:
        raise InputError(f"{printable(path)} shows {'several codes' if found else 'no readable QR code'}")
    return str(found[0])
