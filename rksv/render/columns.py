"""Text in a fixed number of columns. ``textwrap`` would count an East Asian letter or an emoji as one."""

from __future__ import annotations

from unicodedata import east_asian_width


def width(text: str) -> int:
    """A combining mark counts as a column, as it does on a printer that lacks it."""
    return len(text) if text.isascii() else sum(2 if east_asian_width(char) in "WF" else 1 for char in text)


def cut(text: str, columns: int) -> list[str]:
    """Pieces that fit, and that give the text again when joined."""
    pieces, used = [""], 0
    for char in text:
        used += width(char)
        if used > columns:
            pieces.append("")
            used = width(char)
        pieces[-1] += char
    return pieces


def wrap(text: str, columns: int, indent: str = "") -> list[str]:
    """Broken at spaces, and inside a word only if no line holds it. ``indent`` begins the later lines."""
    lines: list[str] = []
    for word in text.split(" "):
        for place, piece in enumerate(cut(word, columns - len(indent))):
            if lines and not place and width(lines[-1]) + 1 + width(piece) <= columns:
                lines[-1] += f" {piece}"
            else:
                lines.append(indent + piece if lines else piece)
    return lines


def centred(text: str, columns: int) -> list[str]:
    return [" " * ((columns - width(line)) // 2) + line for line in wrap(text, columns)]


def left_and_right(left: str, right: str, columns: int, indent: str = "  ") -> list[str]:
    """``right`` ends the last line of ``left``, or has lines of its own if that leaves no room."""
    lines = wrap(left, columns, indent)
    gap = columns - width(lines[-1]) - width(right)
    if gap > 0:
        return [*lines[:-1], lines[-1] + " " * gap + right]
    return [*lines, *(" " * (columns - width(piece)) + piece for piece in cut(right, columns))]
