"""Other people's text, made safe to show in a message or a terminal."""

from __future__ import annotations


def text_of(value: object) -> str:
    try:
        return str(value)
    except ValueError:  # Python refuses to write out an int of thousands of digits
        return "(a huge number)"


def printable(value: object) -> str:
    """The text with control and invisible characters spelled out."""
    text = text_of(value)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def clipped(value: object, limit: int = 200) -> str:
    text = text_of(value)
    return printable(text if len(text) <= limit else text[:limit] + "...")


def quoted(value: object) -> str:
    return f"'{clipped(value, 70)}'"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
