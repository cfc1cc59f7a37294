"""Writing the export (Z 3) and the key container that the ministry's verifier reads."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from itertools import groupby
from json.encoder import encode_basestring_ascii as _as_json
from operator import itemgetter
from typing import IO

from rksv.receipt.codes import b64
from rksv.receipt.identity import Identity


def write_export(file: IO[bytes], receipts: Iterable[tuple[str, str]], identities: Mapping[str, Identity]) -> None:
    """``receipts`` are (serial, JWS) in the order of the chain; a new group begins where the unit changes."""
    file.write(b'{"Belege-Gruppe": [')
    for index, (serial, group) in enumerate(groupby(receipts, itemgetter(0))):
        identity = identities.get(serial)
        certificate = b64(identity.certificate or b"") if identity else ""
        issuers = json.dumps([b64(each) for each in identity.chain] if identity else [])
        opening = f'{{"Signaturzertifikat": "{certificate}",\n"Zertifizierungsstellen": {issuers},\n"Belege-kompakt": ['
        file.write(f"{',' if index else ''}\n{opening}".encode())
        for place, (_, jws) in enumerate(group):
            file.write(f"{',' if place else ''}\n{_as_json(jws)}".encode())
        file.write(b"\n]}")
    file.write(b"\n]}\n")


def key_container(aes_key: bytes, identities: Iterable[Identity]) -> bytes:
    keys = {
        identity.serial: {
            "id": identity.serial,
            "signatureDeviceType": "CERTIFICATE" if identity.certificate else "PUBLIC_KEY",
            "signatureCertificateOrPublicKey": b64(identity.certificate or identity.public_key),
        }
        for identity in identities
    }
    return (json.dumps({"base64AESKey": b64(aes_key), "certificateOrPublicKeyMap": keys}, indent=2) + "\n").encode()
