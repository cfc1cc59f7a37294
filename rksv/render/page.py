"""The frame of a self-contained page: it loads nothing and runs nothing."""

from __future__ import annotations

import html

from rksv._internal.text import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: .25rem; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin-top: 2.2rem }
table { border-collapse: collapse; width: 100%; font-size: .9rem }
th, td { text-align: left; vertical-align: top; padding: .35rem .6rem; border-bottom: 1px solid #d8dce3 }
td { white-space: nowrap }
td.text { white-space: normal; overflow-wrap: anywhere }
tfoot td { font-weight: 600; border-top: 2px solid #1c2330 }
.figure { text-align: right; font-variant-numeric: tabular-nums }
.scroll { overflow-x: auto }
.quiet { color: #566072 }
.verdict { padding: .8rem 1rem; border-left: 6px solid; margin: 1rem 0 }
.verdict strong { font-size: 1.25rem; display: block }
.good { border-color: #1a7f4b; background: #e9f6ef }
.bad { border-color: #b3261e; background: #fcecea }
.error { color: #b3261e; font-weight: 600 }
.warning { color: #855a00 }
svg text { font-size: 12px; fill: #566072 }
"""


def escape(value: object) -> str:
    return html.escape(printable(value))


def page(title: str, body: str, style: str = "") -> bytes:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{escape(title)}</title><style>{_STYLE}{style}</style>\n<h1>{escape(title)}</h1>\n{body}\n</html>\n"
    ).encode()
