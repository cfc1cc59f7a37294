"""A SoftHSM2 token with two certificates, as on an A-Trust card."""

import glob
import os
import shutil
import subprocess
from datetime import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from support.forge import DER, name

PIN = "card-pin-4711"
RKSV_SERIAL, OTHER_SERIAL = 0x7A11, 0x0BAD


def module():
    patterns = ("/usr/lib/softhsm/libsofthsm2.so", "/usr/lib*/*/libsofthsm2.so", "/opt/homebrew/lib/softhsm/*.so")
    return shutil.which("softhsm2-util") and next((path for each in patterns for path in glob.glob(each)), None)


def make_token(folder):
    """Once for a process: the module reads its configuration when it is loaded."""
    import pkcs11
    from pkcs11.util.ec import decode_ec_private_key
    from pkcs11.util.x509 import decode_x509_certificate

    (folder / "tokens").mkdir()
    (folder / "softhsm2.conf").write_text(f"directories.tokendir = {folder / 'tokens'}\nlog.level = ERROR\n")
    os.environ["SOFTHSM2_CONF"] = str(folder / "softhsm2.conf")
    command = ["softhsm2-util", "--init-token", "--free", "--label", "till card", "--pin", PIN, "--so-pin", "12345678"]
    subprocess.run(command, check=True, capture_output=True)
    with pkcs11.lib(module()).get_token(token_label="till card").open(user_pin=PIN, rw=True) as session:
        for serial in (OTHER_SERIAL, RKSV_SERIAL):
            key = ec.generate_private_key(ec.SECP256R1())
            period = datetime(2020, 1, 1), datetime(2040, 1, 1)
            builder = x509.CertificateBuilder(name("card"), name("card"), key.public_key(), serial, *period)
            if serial == RKSV_SERIAL:
                oid = x509.ObjectIdentifier("1.2.40.0.10.1.11.1")
                builder = builder.add_extension(x509.UnrecognizedExtension(oid, b"\x05\x00"), False)
            common = {pkcs11.Attribute.ID: serial.to_bytes(2, "big"), pkcs11.Attribute.TOKEN: True}
            private = key.private_bytes(
                DER, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
            )
            session.create_object(decode_ec_private_key(private) | common | {pkcs11.Attribute.SIGN: True})
            session.create_object(
                decode_x509_certificate(builder.sign(key, hashes.SHA256()).public_bytes(DER)) | common
            )
    return f"pkcs11:token=till%20card?module-path={module()}&provider=AT1"
