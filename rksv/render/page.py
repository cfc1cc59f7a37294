"""Self-contained pages from the templates beside this module: they load nothing and run nothing."""

from __future__ import annotations

import html
from functools import cache
from importlib import resources

import jinja2

from rksv._internal.text import printable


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


def escape(value: object) -> str:
    return html.escape(printable(value))


def page(title: str, body: str, style: str = "") -> bytes:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{escape(title)}</title><style>{_source('page.css')}{style}</style>\n<h1>{escape(title)}</h1>\n{body}\n</html>\n"
    ).encode()
