"""Certificates and keys from PEM, DER or bare Base64, however the file was saved."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable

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
    try:
        return [base64.b64decode("".join(text.split()), validate=True) or data]
    except ValueError:
        return [data]


def _is_pem(block: bytes) -> bool:
    return block.startswith(b"-----")


def certificates(data: bytes) -> list[x509.Certificate]:
    found = []
    for block in _blocks(data):
        load = x509.load_pem_x509_certificate if _is_pem(block) else x509.load_der_x509_certificate
        try:
            found.append(load(block))
        except UNREADABLE:
            continue
    return found


def public_keys(data: bytes) -> list[PublicKeyTypes]:
    found = []
    for block in _blocks(data):
        load = serialization.load_pem_public_key if _is_pem(block) else serialization.load_der_public_key
        try:
            found.append(load(block))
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
