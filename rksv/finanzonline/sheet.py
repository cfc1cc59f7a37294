"""The page for enrolling a till by hand."""

from __future__ import annotations

from rksv._internal import files
from rksv.receipt.codes import b64
from rksv.receipt.identity import CLOSED_SYSTEM, Identity
from rksv.register.register import Register
from rksv.render import qr
from rksv.render.page import escape, page
from rksv.stores import refuse_store_as_output

_STYLE = """
code { font: 1.05rem "DejaVu Sans Mono", Consolas, Menlo, "Liberation Mono", monospace; overflow-wrap: anywhere }
th { width: 15rem } th span { display: block; font-weight: 400 }
.digit { color: #1f5fa8; font-weight: 700 } .upper { border-bottom: 1px solid; padding-bottom: 1px }
.key code { white-space: nowrap; margin-right: .55em } .qr { width: 55mm }
@media print { body { margin: 0; font-size: 13px } h2 { margin-top: 1rem } }
"""


def _marked(text: str) -> str:
    """Digits and capitals are marked as well, so that l, I, 1, O and 0 differ in any face."""
    classes = ("digit" if char.isdigit() else "upper" if char.isupper() else "" for char in text)
    return "".join(
        f'<span class="{name}">{char}</span>' if name else char for char, name in zip(text, classes, strict=True)
    )


def _row(label: str, german: str, content: str) -> str:
    return f'<tr><th>{label}<span class="quiet" lang="de">{german}</span></th><td class="text">{content}</td></tr>'


def _code(text: object) -> str:
    return f"<code>{escape(text)}</code>"


def _unit(identity: Identity) -> str:
    if identity.provider == CLOSED_SYSTEM:
        rows = _row("Key id", "Ordnungsbegriff mit Zusatz", _code(identity.serial))
        rows += _row("Public key", "Öffentlicher Schlüssel", f"<code>{_marked(b64(identity.public_key))}</code>")
    else:
        rows = _row("Serial, hexadecimal", "Seriennummer", _code(identity.serial))
        rows += _row("Serial, decimal", "Seriennummer", _code(int(identity.serial, 16)))
    return f"<table>{_row('Provider', 'Vertrauensdiensteanbieter', _code(identity.provider))}{rows}</table>"


def sheet(register: Register, path: files.Path) -> None:
    """Write a printable page with all that FinanzOnline's forms ask for. It holds the AES key."""
    status, key, start = register.status(), register.aes_key, register.start_receipt
    groups = "<wbr>".join(f"<code>{_marked(key[at : at + 4])}</code>" for at in range(0, len(key), 4))
    test = " This register has a test key: do not enter it for a real till." if status.test else ""
    body = (
        '<div class="verdict bad"><strong>Secret</strong>This page holds the AES key, which reveals the till\'s'
        f" turnover. Lock it away or destroy it after use.{test}</div>"
        f"<h2>1. Register the signing unit</h2>{_unit(status.signer)}"
        + (f"<p>And the standby unit:</p>{_unit(status.standby)}" if status.standby else "")
        + "<h2>2. Register the till</h2><table>"
        + _row("Register id", "Kassenidentifikationsnummer", _code(register.id))
        + _row("AES key", "Benutzerschlüssel", f'<span class="key" title="{key}">{groups}</span>')
        + _row("Checksum", "Prüfwert", f"<code>{_marked(register.aes_key_checksum)}</code>")
        + '</table><p class="quiet">Capital letters are underlined, digits are bold. Type the key without gaps.</p>'
        "<h2>3. Check the start receipt</h2><p>Scan it with the ministry's app, BMF Belegcheck, within a week of"
        f' {start.time:%Y-%m-%d}.</p><div class="qr">{qr.svg(start.code)}</div>'
    )
    refuse_store_as_output(path)
    with files.write_atomically(path, private=True) as file:
        file.write(page(f"FinanzOnline: the cash register {register.id}", body, _STYLE))
