"""A-Trust's qualified seal."""

from __future__ import annotations

import json
import re
from http import HTTPStatus
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, pkcs12

from rksv.testing import pki
from rksv.testing.server import Clock, Reply, Request
from rksv.testing.signing import SigningSimulator, json_reply, standard

_SEAL = "seal"


class ATrustSealSimulator(SigningSimulator):
    """``credentials`` is the customer's PKCS#12 file, with an EC or an RSA key; ``secret`` opens it."""

    _BASE = "/SealQualified/v1"

    def __init__(
        self,
        *,
        use_rsa: bool = False,
        password: str = "testpwd",
        port: int = 0,
        tls: bool = False,
        clock: Clock | None = None,
    ) -> None:
        key = rsa.generate_private_key(65537, 2048) if use_rsa else pki.key_for("seal customer")
        self._public = key.public_key()
        self._customer = pki.certify("seal customer", self._public)
        super().__init__(port=port, tls=tls, clock=clock)
        bundle = pkcs12.serialize_key_and_certificates(
            None, key, self._customer, None, BestAvailableEncryption(password.encode())
        )
        self.credentials = self._write("auth.p12", bundle)
        self.uri, self.secret = self._uri("atrust-seal", self.credentials, "&provider=AT1"), password

    def _error(self, status: int, text: str = "") -> Reply:
        problem = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": text}
        return json_reply(problem, status, "application/problem+json")

    def _answer(self, request: Request) -> Reply:
        match [request.method, *self._segments(request)]:
            case ["GET", "Test"]:
                return Reply(200)
            case ["GET", "Certificate", serial, _]:
                if serial != str(self._customer.serial_number):
                    self._reject(404, "no seal for this serial")
                return Reply(200, self._key(_SEAL).certificate, "application/octet-stream")
            case ["POST", "Sign", _]:
                return json_reply({"Signature": standard(self._sign(_SEAL, self._proven(request, "Hash")))})
            case ["POST", "Batch", "Sign", _]:
                # Nothing promises an order, so clients must go by Id.
                return json_reply({"ListOfSignature": self._batch(self._proven(request, "ListOfHashes"))[::-1]})
        self._reject(404, "no such call")

    def _batch(self, content: bytes) -> list[dict[str, Any]]:
        try:
            items = json.loads(content)
            hashes_by_id = {item["Id"]: item["Hash"] for item in items}
        except (ValueError, TypeError, KeyError):
            self._reject(400, "ListOfHashes is malformed")
        if not 0 < len(items) <= 200 or len(hashes_by_id) < len(items):
            self._reject(400, "ListOfHashes takes 1 to 200 hashes with unique ids")
        return [
            {"Id": id_, "Signature": standard(self._sign(_SEAL, self._decoded(each)))}
            for id_, each in hashes_by_id.items()
        ]

    def _proven(self, request: Request, name: str) -> bytes:
        members = self._members(request)
        matches = []
        if members.get("AuthSerial") is not None:
            matches.append(members["AuthSerial"] == str(self._customer.serial_number))
        if members.get("AuthCert") is not None:
            matches.append(self._decoded(members["AuthCert"]) == self._customer.public_bytes(Encoding.DER))
        if not matches or not all(matches):
            self._reject(422 if any(matches) else 404 if matches else 400, "no seal for this serial and certificate")
        mechanism = re.fullmatch(
            r"(SHA256|SHA384|SHA512)with(RSA|ECDSA)", self._text(members, "HashSignatureMechanism")
        )
        if mechanism is None:
            self._reject(400, "unknown mechanism")
        content, proof = self._decoded(members.get(name)), self._decoded(members.get("HashSignature"))
        algorithm = getattr(hashes, mechanism[1])()
        try:
            if isinstance(self._public, rsa.RSAPublicKey) != (mechanism[2] == "RSA"):
                raise InvalidSignature
            if isinstance(self._public, rsa.RSAPublicKey):
                self._public.verify(proof, content, padding.PKCS1v15(), algorithm)
            else:
                self._public.verify(proof, content, ec.ECDSA(algorithm))
        except InvalidSignature:
            self._reject(401, "HashSignature is not by the registered key")
        return content
