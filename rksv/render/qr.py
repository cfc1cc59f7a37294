"""QR codes at correction level M, as in the ministry's sample."""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Callable
from functools import cache
from hashlib import sha256

from rksv.errors import InputError

QUIET_ZONE = 4
#: Any of the eight masks is valid; trying them all is most of an encoder's time.
_MASK = 2
_DARK = b"\1"
_MAX_BYTES = 2331


def _with_qrcode(code: str) -> list[bytes]:
    import qrcode
    from qrcode.util import QRData

    symbol = qrcode.QRCode(error_correction=qrcode.ERROR_CORRECT_M, border=0, mask_pattern=_MASK)
    symbol.add_data(QRData(code.encode()))
    return [bytes(map(bool, row)) for row in symbol.get_matrix()]


@cache
def _fast_encoder() -> Callable[[str], list[bytes]]:
    try:
        import zxingcpp
    except ImportError:
        return _with_qrcode
    to_modules = bytes(value < 128 for value in range(256))

    def encode(code: str) -> list[bytes]:
        symbol = zxingcpp.create_barcode(code, zxingcpp.BarcodeFormat.QRCode, ec_level="M")
        drawn = zxingcpp.write_barcode_to_image(symbol, add_quiet_zones=False)
        image = memoryview(drawn)  # type: ignore[arg-type, unused-ignore]
        width = (image.shape or (0,))[0]
        modules = image.tobytes().translate(to_modules)
        return [modules[start : start + width] for start in range(0, len(modules), width)]

    try:
        encode("_")
    except (AttributeError, TypeError):  # an older zxing-cpp, which something else installed
        return _with_qrcode
    return encode


def _rows(code: str, border: int) -> list[bytes]:
    """One byte for each module, 1 for dark."""
    if not isinstance(code, str) or re.search("[\ud800-\udfff]", code) or not 0 < len(code.encode()) <= _MAX_BYTES:
        raise InputError(f"a QR code takes a receipt's code: text of 1 to {_MAX_BYTES} bytes")
    if type(border) is not int or not 0 <= border <= 100:
        raise InputError("the border must be 0 to 100 modules")
    # zxing would write umlauts as Latin-1 or mark them with an ECI; readers of receipts expect plain UTF-8.
    rows = (_fast_encoder() if code.isascii() else _with_qrcode)(code)
    side, blank = bytes(border), [bytes(len(rows) + 2 * border)] * border
    return [*blank, *(side + row + side for row in rows), *blank]


def matrix(code: str, *, border: int = QUIET_ZONE) -> list[list[bool]]:
    """Rows of modules, True for dark, for a printer's own raster."""
    return [list(map(bool, row)) for row in _rows(code, border)]


def png(code: str, *, scale: int = 6, border: int = QUIET_ZONE) -> bytes:
    """Black on white, ``scale`` pixels for each module."""
    if type(scale) is not int or not 1 <= scale <= 100:
        raise InputError("the scale must be 1 to 100 pixels for each module")
    rows = _rows(code, border)
    size = len(rows) * scale
    filler, length = b"1" * (-size % 8), (size + 7) // 8
    pixels = (row.replace(b"\0", b"1" * scale).replace(_DARK, b"0" * scale) + filler for row in rows)
    data = b"".join((b"\0" + int(line, 2).to_bytes(length, "big")) * scale for line in pixels)
    chunks = (b"IHDR" + struct.pack(">2I5B", size, size, 1, 0, 0, 0, 0), b"IDAT" + zlib.compress(data, 3), b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )


def svg(code: str, *, border: int = QUIET_ZONE) -> str:
    """It fills whatever size it is given."""
    rows = _rows(code, border)
    runs = "".join(
        f"M{run.start()} {y}h{len(run[0])}v1h-{len(run[0])}z"
        for y, row in enumerate(rows)
        for run in re.finditer(_DARK + b"+", row)
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {len(rows)} {len(rows)}" shape-rendering="crispEdges">'
        f'<rect width="100%" height="100%" fill="#fff"/><path d="{runs}"/></svg>'
    )


def text(code: str, *, border: int = QUIET_ZONE, invert: bool = False) -> str:
    """Block characters, two rows of modules to a line. ``invert`` is for light text on a dark screen."""
    rows = _rows(code, border)
    rows.append(bytes(len(rows)))
    blocks = "█▀▄ " if invert else " ▄▀█"
    pairs = zip(rows[::2], rows[1::2], strict=False)
    return "\n".join("".join(blocks[2 * a + b] for a, b in zip(*pair, strict=True)) for pair in pairs)


def file_stem(number: str) -> str:
    """A file name for a receipt number: inside its folder, and unshared even where case is ignored."""
    is_device = re.fullmatch(r"CON|PRN|AUX|NUL|(COM|LPT)[0-9]", number)
    if re.fullmatch(r"[A-Z0-9][A-Z0-9-]{0,99}", number) and not is_device:
        return number
    # No number holds an underscore, so these names cannot meet the plain ones.
    readable = re.sub(r"[^A-Za-z0-9]+", "-", number).strip("-")[:60]
    return f"{readable}_{sha256(number.encode()).hexdigest()[:24]}"
