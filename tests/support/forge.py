"""A second, naive till and auditor, written from the rules alone. It imports nothing from rksv."""

import base64
import hashlib
import json
from datetime import datetime, timedelta
from itertools import pairwise

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

AES_KEY = hashlib.sha256(b"fixture key").digest()
OUTAGE = b"Sicherheitseinrichtung ausgefallen"
DER = serialization.Encoding.DER


def b64(data):
    return base64.b64encode(data).decode()


def b64url(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def unb64url(text):
    return base64.urlsafe_b64decode(text + "==")


def chain_value(text):
    return b64(hashlib.sha256(text.encode()).digest()[:8])


def crypt(key, register, number, data):
    iv = hashlib.sha256((register + number).encode()).digest()[:16]
    return Cipher(algorithms.AES(key), modes.CTR(iv)).encryptor().update(data)


def fields_of(jws):
    return unb64url(jws.split(".")[1]).decode().split("_")


def qr_of(jws):
    return "_".join([*fields_of(jws), b64(unb64url(jws.split(".")[2]))])


def name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


class Key:
    """Signs deterministically, so that fixtures come out the same each time."""

    def __init__(self, serial=0x3A5F01C7, issuer=None, authority=False):
        self.private = ec.derive_private_key(serial * 7919, ec.SECP256R1())
        self.serial = f"{serial:x}"
        issuer = issuer or self
        begin, end = datetime(2016, 1, 1), datetime(2021, 1, 1)
        builder = x509.CertificateBuilder(
            name(issuer.serial), name(self.serial), self.private.public_key(), serial, begin, end
        )
        builder = builder.add_extension(x509.BasicConstraints(authority, None), True)
        self.certificate = builder.sign(issuer.private, hashes.SHA256(), ecdsa_deterministic=True)
        self.der = self.certificate.public_bytes(DER)
        self.pem = self.certificate.public_bytes(serialization.Encoding.PEM)

    def sign(self, data):
        der = self.private.sign(data, ec.ECDSA(hashes.SHA256(), deterministic_signing=True))
        return b"".join(half.to_bytes(32, "big") for half in utils.decode_dss_signature(der))


class Till:
    """Every part of a receipt can be overridden, which is how faulty exports are made."""

    def __init__(self, register="KASSE-1", size=8, key=None, time="2025-03-03T08:00:00", start=True):
        self.register, self.size, self.key = register, size, key or Key()
        self.time = datetime.fromisoformat(time)
        self.total = 0
        self.receipts = []
        if start:
            self.add()

    def add(self, *cents, kind="sale", signed=True, time=None, count=True, total=None, **wrong):
        cents = [*cents, 0, 0, 0, 0, 0][:5]
        if kind != "training" and count:
            self.total += sum(cents)
        self.time = datetime.fromisoformat(time) if time else self.time + timedelta(seconds=7 * bool(self.receipts))
        number = wrong.get("number", str(len(self.receipts) + 1))
        register = wrong.get("register", self.register)
        plain = wrong.get("plain") or (self.total if total is None else total).to_bytes(self.size, "big", signed=True)
        counter = {"storno": "U1RP", "training": "VFJB"}.get(kind) or b64(crypt(AES_KEY, register, number, plain))
        parts = {
            "suite": "R1-AT1",
            "register": register,
            "number": number,
            "stamp": self.time.isoformat(),
            "amounts": "_".join(f"{each / 100:.2f}".replace(".", ",") for each in cents),
            "counter": counter,
            "serial": self.key.serial,
            "chain": chain_value(self.receipts[-1] if self.receipts else self.register),
        }
        payload = "_" + "_".join(wrong.get(field, value) for field, value in parts.items())
        signed_part = b64url(wrong.get("header", b'{"alg":"ES256"}')) + "." + b64url(payload.encode())
        signature = self.key.sign(signed_part.encode()) + wrong.get("trailer", b"") if signed else OUTAGE
        self.receipts.append(f"{signed_part}.{b64url(signature)}")
        return self

    def sell(self, count):
        for index in range(count):
            self.add(350 + 10 * (index % 50), 120)
        return self

    def export(self):
        group = {"Signaturzertifikat": b64(self.key.der), "Zertifizierungsstellen": [], "Belege-kompakt": self.receipts}
        return {"Belege-Gruppe": [group]}

    def container(self):
        entry = {
            "id": self.key.serial,
            "signatureDeviceType": "CERTIFICATE",
            "signatureCertificateOrPublicKey": b64(self.key.der),
        }
        return {"base64AESKey": b64(AES_KEY), "certificateOrPublicKeyMap": {self.key.serial: entry}}

    def save(self, folder):
        export, keys = folder / "dep.json", folder / "keys.json"
        export.write_text(json.dumps(self.export()))
        keys.write_text(json.dumps(self.container()))
        return export, keys


def receipts_in(path):
    return [jws for group in json.loads(path.read_text())["Belege-Gruppe"] for jws in group["Belege-kompakt"]]


def assert_sound(receipts, aes_key):
    """The rules of a chain, signatures aside."""
    rows = [fields_of(jws) for jws in receipts]
    signed = [unb64url(jws.split(".")[2]) != OUTAGE for jws in receipts]
    zero = [set(row[5:10]) == {"0,00"} and row[10] not in ("U1RP", "VFJB") for row in rows]
    assert zero[0]
    assert [row[12] for row in rows] == [chain_value(text) for text in (rows[0][2], *receipts[:-1])]
    assert len({row[3] for row in rows}) == len(rows)
    assert all(one[4] <= other[4] for one, other in pairwise(rows))
    total = 0
    for index, row in enumerate(rows):
        if row[10] != "VFJB":
            total += sum(int(amount.replace(",", "")) for amount in row[5:10])
        if row[10] not in ("U1RP", "VFJB"):
            plain = crypt(base64.b64decode(aes_key), row[2], row[3], base64.b64decode(row[10]))
            assert int.from_bytes(plain, "big", signed=True) == total
        assert signed[index] or not zero[index]
        if index and signed[index] and not zero[index]:
            assert signed[index - 1], "no collective receipt after an outage"
            assert rows[index - 1][4][:7] == row[4][:7] or zero[index - 1], "no monthly receipt"
