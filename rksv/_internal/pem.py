"""Certificates and keys from PEM, DER or bare Base64, however the file was saved."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Iterator

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

from rksv._internal import files
from rksv._internal.text import printable
from rksv.errors import CredentialsError, InputError

#: What ``cryptography`` raises for a damaged key or certificate.
UNREADABLE = (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion, x509.DuplicateExtension)
_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)


def _blocks(data: bytes) -> list[bytes]:
    """Each object in the file, as tidy PEM or as DER."""
    text = files.decode(data) or ""
    found = [
        "\n".join(line.strip() for line in match.group().replace("\r\n", "\n").splitlines()).encode()
        for match in _BLOCK.finditer(text)
    ]
    if found:
        return found
    return [any_base64("".join(text.split())) or data]


def any_base64(text: str) -> bytes | None:
    """Base64 of either alphabet, padded or not."""
    bare = text.rstrip("=")
    if len(bare) % 4 == 1 or not re.fullmatch(r"[A-Za-z0-9+/_-]*", bare):
        return None
    return base64.urlsafe_b64decode(bare + "==")


def _public_ders(data: bytes) -> Iterator[bytes]:
    """Each object without what follows its end: a card pads its certificate to the size of the file."""
    for block in _blocks(data):
        if match := _BLOCK.match(block.decode("latin-1")):
            block = any_base64("".join(match[2].split())) or b""
        length = int.from_bytes(block[1:2], "big")
        size = length - 0x80 if length > 0x80 else 0
        yield block[: 2 + size + (int.from_bytes(block[2 : 2 + size], "big") if size else length)]


def _is_pem(block: bytes) -> bool:
    return block.startswith(b"-----")


def certificates(data: bytes) -> list[x509.Certificate]:
    found = []
    for block in _public_ders(data):
        try:
            found.append(x509.load_der_x509_certificate(block))
        except UNREADABLE:
            continue
    return found


def public_keys(data: bytes) -> list[PublicKeyTypes]:
    found = []
    for block in _public_ders(data):
        try:
            found.append(serialization.load_der_public_key(block))
        except UNREADABLE:
            continue
    return found


def read_certificates(path: files.Path) -> list[x509.Certificate]:
    found = certificates(files.read_bytes(path))
    if not found:
        raise InputError(f"{printable(path)} holds no certificate in PEM or DER")
    return found


def private_key(data: bytes, path: files.Path, password: Callable[[], str]) -> PrivateKeyTypes | None:
    """The file's private key, if it has one. ``password`` is asked only for an encrypted key."""
    for block in _blocks(data):
        load = serialization.load_pem_private_key if _is_pem(block) else serialization.load_der_private_key
        try:
            return load(block, None)
        except TypeError:
            pass
        except UNREADABLE:
            continue
        try:
            return load(block, password().encode())
        except UNREADABLE:
            raise CredentialsError(f"the password does not open the key in {printable(path)}") from None
    return None


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)
