"""A sound export and its key container, each time with one oddity. Both verifiers are run over them."""

import base64
import json

from cryptography.hazmat.primitives import serialization

from support.forge import AES_KEY, DER, Key, Till, b64, b64url, chain_value, fields_of, qr_of, unb64url

SERIAL = Key().serial
PUBLIC = Key().private.public_key().public_bytes(DER, serialization.PublicFormat.SubjectPublicKeyInfo)
PUBLIC_PEM = f"-----BEGIN PUBLIC KEY-----\n{b64(PUBLIC)}\n-----END PUBLIC KEY-----\n".encode()


def files(till=None, export=None, keys=None, text=str, keys_text=str):
    """``export`` and ``keys`` change the objects in place; ``text`` and ``keys_text`` rewrite their JSON."""
    till = till or Till().sell(2)
    dep, container = till.export(), till.container()
    for change, content in ((export, dep), (keys, container)):
        if change:
            change(content)
    return text(json.dumps(dep)).encode(), keys_text(json.dumps(container)).encode()


def odd(*cents, **wrong):
    return files(Till().add(*cents or (100,), **wrong).add())


def group(**members):
    return files(export=lambda dep: dep["Belege-Gruppe"][0].update(members))


def groups(*more):
    return files(export=lambda dep: dep["Belege-Gruppe"].extend(more))


def entry(till=None, **members):
    return files(till, keys=lambda keys: keys["certificateOrPublicKeyMap"][SERIAL].update(members))


def certificate(text):
    return entry(signatureCertificateOrPublicKey=text)


def aes_key(text):
    return files(keys=lambda keys: keys.update(base64AESKey=text))


def spare(member):
    return files(keys=lambda keys: keys["certificateOrPublicKeyMap"].update(ab=member))


def of_length(characters):
    return odd(number="ä" * (characters + 1 - len(qr_of(Till().add(100).receipts[1]))))


def counting(cents):
    return files(Till(size=16).add(1, amounts=f"{cents // 100},{cents % 100:02d}_0,00_0,00_0,00_0,00", total=cents))


def closed(key, serial="U:ATU12345678-K1"):
    unit = {"suite": "R1-AT0", "serial": serial}
    till = Till(start=False).add(**unit).add(100, **unit)
    member = {"id": serial, "signatureDeviceType": "PUBLIC_KEY", "signatureCertificateOrPublicKey": key}
    return files(
        till,
        lambda dep: dep["Belege-Gruppe"][0].update(Signaturzertifikat=""),
        lambda keys: keys.update(certificateOrPublicKeyMap={serial: member}),
    )


def rewritten(change, chained):
    """The second receipt is written otherwise; with ``chained``, the third is chained over it as written."""
    till = Till().sell(1)
    sound, written = till.receipts[1], change(till.receipts[1])
    till.add(100, chain=chain_value(written if chained else sound)).receipts[1] = written
    return files(till)


def signed_as_written(change):
    till = Till().sell(1)
    signed_part = change(till.receipts[1].rpartition(".")[0])
    till.receipts[1] = f"{signed_part}.{b64url(till.key.sign(signed_part.encode()))}"
    return files(till.sell(1))


def wrapped(text, width=76):
    return "\r\n".join(text[at : at + width] for at in range(0, len(text), width))


def standard(jws):
    return jws[:-86] + b64(unb64url(jws[-86:])).rstrip("=")


def url_safe(data):
    return base64.urlsafe_b64encode(data).decode()


SPACINGS = {
    "a space after a JWS": lambda jws: jws + " ",
    "a line end after a JWS": lambda jws: jws + "\r\n",
    "a space before a JWS": lambda jws: " " + jws,
    "a line break in a signature": lambda jws: f"{jws[:-20]}\n{jws[-20:]}",
    "a wrapped JWS": wrapped,
    "a non-breaking space after a JWS": lambda jws: jws + "\xa0",
    "a NUL after a JWS": lambda jws: jws + "\0",
    "a byte order mark before a JWS": lambda jws: "\ufeff" + jws,
    "a dot after a JWS": lambda jws: jws + ".",
    "a foreign character in a JWS": lambda jws: f"{jws[:-5]}*{jws[-5:]}",
    "stray bits in a signature": lambda jws: jws[:-1] + chr(ord(jws[-1]) + 1),
    "a padded payload": lambda jws: f"{jws[:-87]}=={jws[-87:]}",
    "a padded signature": lambda jws: jws + "==",
    "a signature in standard Base64": standard,
}

MUTATIONS = {
    "nothing": files(),
    "a sound closed system": closed(b64(PUBLIC)),
    **{f"{name}, not chained over": rewritten(change, False) for name, change in SPACINGS.items()},
    **{f"{name}, chained over": rewritten(change, True) for name, change in SPACINGS.items()},
    "a wrapped payload, signed so": signed_as_written(wrapped),
    "a payload with padding, signed so": signed_as_written(lambda text: text + "=="),
    "a time in 2002": files(Till(time="2002-01-31T08:00:00").sell(1)),
    "the last second of August 2015": files(Till(time="2015-08-31T23:59:59").add()),
    "the first hour of September 2015": files(Till(time="2015-09-01T00:30:00").add()),
    "a time in the future": files(Till().add(time="2052-03-03T08:00:00")),
    "the skipped spring hour": odd(time="2025-03-30T02:30:00"),
    "a time without leading zeros": files(Till().add(100, stamp="2025-3-4T8:00:00")),
    "a space beside a time": odd(stamp="2025-03-03T08:00:07 "),
    "a small t in a time": odd(stamp="2025-03-03t08:00:07"),
    "the 31st of April": files(Till().add(100, stamp="2025-04-31T08:00:00")),
    "a time with a zone": odd(stamp="2025-03-03T08:00:07Z"),
    "a time with a fraction": odd(stamp="2025-03-03T08:00:07.123"),
    "an unsigned receipt with an unknown serial": odd(signed=False, serial="abcdef"),
    "an unsigned zero receipt": odd(0, signed=False),
    "a blank number": odd(number=" "),
    "numbers that differ by a space at the end": odd(number="1 "),
    "numbers that differ by a space at the start": odd(number=" 1"),
    "a number that is a control character": odd(number="\x01"),
    "numbers that differ by a NUL": odd(number="1\0"),
    "numbers that differ by a non-breaking space": odd(number="1\xa0"),
    "a code of 1,000 characters": of_length(1000),
    "a code of over 1,000 characters": of_length(1001),
    "a register id that is a control character": files(Till("\x01").sell(1)),
    "register ids that differ by a space": odd(register="KASSE-1 "),
    "a provider of three digits": odd(suite="R1-AT999"),
    "a provider of over three digits": odd(suite="R1-AT1000"),
    "a VAT id of five characters": closed(b64(PUBLIC), "U:ATU12-K1"),
    "a VAT id of under five characters": closed(b64(PUBLIC), "U:ATU1-K1"),
    "a total of 64 bits": counting(2**63 - 1),
    "a total beyond 64 bits": counting(2**63),
    "a counter of 4 bytes": files(Till(size=4).sell(1)),
    "a space after an amount": odd(amounts="1,00 _0,00_0,00_0,00_0,00"),
    "a space after a chain value": odd(chain=chain_value(Till().receipts[0]) + " "),
    "numbers that differ by case": files(Till().add(100, number="a").add(100, number="A")),
    "numbers that differ by a leading zero": odd(number="01"),
    "a number with a space at the end": odd(number="7 "),
    "a number with a line break": odd(number="7\n7"),
    "a number with an umlaut": odd(number="Ä7"),
    "a blank register id": files(Till(" ").sell(1)),
    "a register id with a space at the end": files(Till("K ").sell(1)),
    "a register id of 60 characters": files(Till("K" * 60).sell(1)),
    "a serial in capitals": odd(serial=SERIAL.upper()),
    "a serial with leading zeros": odd(serial="00" + SERIAL),
    "a serial in decimal": odd(serial=str(int(SERIAL, 16))),
    "another provider": odd(suite="R1-AT2"),
    "an unknown provider": odd(suite="R1-AT77"),
    "a signature of 66 bytes": odd(trailer=b"\x90\0"),
    "another JWS header": odd(header=b'{"alg":"ES256","typ":"JWT"}'),
    "an amount with a point": odd(amounts="1.00_0,00_0,00_0,00_0,00"),
    "an amount with a plus": odd(amounts="+1,00_0,00_0,00_0,00_0,00"),
    "an amount of minus zero": odd(amounts="1,00_-0,00_0,00_0,00_0,00"),
    "an amount with one decimal": odd(amounts="1,0_0,00_0,00_0,00_0,00"),
    "an amount with three decimals": odd(amounts="1,000_0,00_0,00_0,00_0,00"),
    "an amount of millions": odd(987654321099),
    "a counter of 16 bytes": files(Till(size=16).sell(2)),
    "a counter without padding": odd(counter=fields_of(Till().add(100).receipts[1])[10][:-1]),
    "a chain value without padding": odd(chain=chain_value(Till().receipts[0])[:-1]),
    "a storno of nothing": odd(0, kind="storno"),
    "a training receipt of nothing": odd(0, kind="training"),
    "an export that ends in an outage": files(Till().add(100, signed=False)),
    "an export that ends with a sale after an outage": files(Till().add(100, signed=False).add(100)),
    "an empty group": groups({"Signaturzertifikat": "", "Zertifizierungsstellen": [], "Belege-kompakt": []}),
    "an empty first group": files(export=lambda dep: dep["Belege-Gruppe"].insert(0, {"Belege-kompakt": []})),
    "a group without members": groups({}),
    "a group whose receipts are null": groups({"Signaturzertifikat": "", "Belege-kompakt": None}),
    "a null group": groups(None),
    "issuers as text": group(Zertifizierungsstellen=b64(Key().der)),
    "issuers as empty text": group(Zertifizierungsstellen=""),
    "issuers as null": group(Zertifizierungsstellen=None),
    "issuers as an object": group(Zertifizierungsstellen={}),
    "an issuer that is no certificate": group(Zertifizierungsstellen=["x"]),
    "an issuer that is a list": group(Zertifizierungsstellen=[[]]),
    "a group's certificate as null": group(Signaturzertifikat=None),
    "a group's certificate as a list": group(Signaturzertifikat=[]),
    "a group's certificate that is none": group(Signaturzertifikat="x"),
    "a group's certificate of another unit": group(Signaturzertifikat=b64(Key(5).der)),
    "an unknown member in a group": group(Filiale="Süd"),
    "an unknown member in the export": files(export=lambda dep: dep.update(Version=1)),
    "a NUL after the export": files(text=lambda text: text + "\0"),
    "text after the export": files(text=lambda text: text + " the end"),
    "a byte order mark before the export": files(text=lambda text: "\ufeff" + text),
    "an export in UTF-16": (files()[0].decode().encode("utf-16"), files()[1]),
    "an export in Windows-1252": (files()[0].replace(b'"Signaturz', b'"S\xfcd": 1, "Signaturz'), files()[1]),
    "a comma after the last receipt": files(text=lambda text: text.replace('"]}', '",]}')),
    "a raw line break in the export": files(text=lambda text: text.replace('"MII', '"MII\n')),
    "a NUL after the container": files(keys_text=lambda text: text + "\0"),
    "a byte order mark before the container": files(keys_text=lambda text: "\ufeff" + text),
    "a raw line break in the container": files(keys_text=lambda text: text.replace('"MII', '"MII\n')),
    "text after the container": files(keys_text=lambda text: text + " the end"),
    "NaN in the container": files(keys_text=lambda text: text[:-1] + ', "a": NaN}'),
    "a container in Windows-1252": (files()[0], files()[1].replace(b'{"base', b'{"S\xfcd": 1, "base')),
    "a container in UTF-16": (files()[0], files()[1].decode().encode("utf-16")),
    "a container without its map": files(keys=lambda keys: keys.pop("certificateOrPublicKeyMap")),
    "an entry of an unknown type": entry(signatureDeviceType="certificate"),
    "an entry whose id is no text": entry(id={}),
    "a spare entry that is no object": spare("x"),
    "a spare entry that is null": spare(None),
    "a spare entry whose key is a list": spare({"signatureCertificateOrPublicKey": []}),
    "an unknown member in the container": files(keys=lambda keys: keys.update(comment="x")),
    "a member of the container in other case": files(keys_text=lambda text: text.replace("AESKey", "AesKey")),
    "an entry with another id inside": entry(id="other"),
    "an entry of the wrong type": entry(signatureDeviceType="PUBLIC_KEY"),
    "an entry without a type": files(keys_text=lambda text: text.replace('"signatureDeviceType": "CERTIFICATE",', "")),
    "an entry with an unknown member": entry(comment="x"),
    "an empty entry": certificate(""),
    "a public key for an open system": entry(
        signatureDeviceType="PUBLIC_KEY", signatureCertificateOrPublicKey=b64(PUBLIC)
    ),
    "a certificate for a closed system": closed(b64(Key().der)),
    "a spare entry that is unreadable": files(
        keys=lambda keys: keys["certificateOrPublicKeyMap"].update(
            ab={"id": "ab", "signatureDeviceType": "CERTIFICATE", "signatureCertificateOrPublicKey": "x"}
        )
    ),
    "a certificate with bytes after its end": certificate(b64(Key().der + bytes(99))),
    "a certificate in URL-safe Base64": certificate(url_safe(Key().der)),
    "a certificate without padding": certificate(b64url(Key().der + bytes(1 + (len(Key().der) % 3 == 2)))),
    "a wrapped certificate": certificate(wrapped(b64(Key().der))),
    "a certificate in PEM": certificate(Key().pem.decode()),
    "a certificate in PEM and Base64": certificate(b64(Key().pem)),
    "a certificate in PEM and Base64, after other text": certificate(b64(b"subject=x\n" + Key().pem)),
    "a certificate with foreign characters": certificate(f'"{b64(Key().der)}"'),
    "a public key in PEM and Base64": closed(b64(PUBLIC_PEM)),
    "an AES key with foreign characters": aes_key(f"<{b64(AES_KEY)}>"),
    "a public key in URL-safe Base64": closed(b64url(PUBLIC)),
    "a public key with bytes after its end": closed(b64(PUBLIC + bytes(9))),
    "an AES key in URL-safe Base64": aes_key(url_safe(AES_KEY)),
    "an AES key without padding": aes_key(b64url(AES_KEY)),
    "a wrapped AES key": aes_key(wrapped(b64(AES_KEY), 20) + "\n"),
    "no AES key": files(keys=lambda keys: keys.pop("base64AESKey")),
}
