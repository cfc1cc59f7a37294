"""Self-contained pages from the templates beside this module: they load nothing and run nothing."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib import resources

import jinja2

from rksv._internal.text import printable, quoted
from rksv.errors import InputError


def _source(name: str) -> str:
    # Unlike a path, this also finds the file in a zipped or frozen package.
    return resources.files("rksv.render").joinpath("templates").joinpath(name).read_text(encoding="utf-8")


def _visible(value: object) -> object:
    return value if hasattr(value, "__html__") else printable(value)


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, /, **values: object) -> str:
    """Values are escaped and their control characters spelled out, unless the template marks them ``safe``."""
    return _environment().get_template(template).render(values)


def chooser(language: str) -> Callable[[str, str], str]:
    """For templates that have each text in German and in English."""
    if language not in ("de", "en"):
        raise InputError(f"the language must be 'de' or 'en', not {quoted(language)}")
    return lambda german, english: german if language == "de" else english
