"""A SoftHSM2 token with two certificates, as on an A-Trust card."""

import ctypes
import glob
import os
import shutil
import subprocess
from datetime import datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from support.forge import DER, name

PIN = "card-pin-4711"
RKSV_SERIAL, OTHER_SERIAL = 0x7A11, 0x0BAD


def module():
    patterns = ("/usr/lib/softhsm/libsofthsm2.so", "/usr/lib*/*/libsofthsm2.so", "/opt/homebrew/lib/softhsm/*.so")
    return shutil.which("softhsm2-util") and next((path for each in patterns for path in glob.glob(each)), None)


def make_token(folder, library=None, **key_attributes):
    """Once for each copy of the library: it reads its configuration when it is loaded."""
    import pkcs11
    from pkcs11.util.ec import decode_ec_private_key
    from pkcs11.util.x509 import decode_x509_certificate

    library = library or module()
    (folder / "tokens").mkdir()
    (folder / "softhsm2.conf").write_text(f"directories.tokendir = {folder / 'tokens'}\nlog.level = ERROR\n")
    os.environ["SOFTHSM2_CONF"] = str(folder / "softhsm2.conf")
    command = ["softhsm2-util", "--init-token", "--free", "--label", "till card", "--pin", PIN, "--so-pin", "12345678"]
    subprocess.run(command, check=True, capture_output=True)
    with pkcs11.lib(library).get_token(token_label="till card").open(user_pin=PIN, rw=True) as session:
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
            use = "SIG" if serial == RKSV_SERIAL else "EKEY"
            own = {"SIGN": True, "LABEL": f"SK.CH.{use}", **key_attributes}
            session.create_object(
                decode_ec_private_key(private) | common | {pkcs11.Attribute[each]: own[each] for each in own}
            )
            certificate = decode_x509_certificate(builder.sign(key, hashes.SHA256()).public_bytes(DER))
            session.create_object(certificate | common | {pkcs11.Attribute.LABEL: f"C.CH.{use}"})
    return f"pkcs11:token=till%20card?module-path={library}&provider=AT1"


class CardModule:
    """``card_module.c`` in front of a SoftHSM and a token of its own."""

    def __init__(self, folder, **key_attributes):
        import pkcs11

        softhsm, path = str(shutil.copy(module(), folder)), folder / "card_module.so"
        uri = make_token(folder, softhsm, **key_attributes)
        pkcs11.unload(softhsm)
        source = Path(__file__).with_name("card_module.c")
        defines = f'-DPIN="{PIN}"', f'-DSOFTHSM="{softhsm}"'
        subprocess.run(["gcc", "-shared", "-fPIC", *defines, "-o", path, source, "-ldl"], check=True)
        self.uri, self._library = uri.replace(softhsm, str(path)), ctypes.CDLL(str(path))

    def __getitem__(self, name):
        return ctypes.c_ulong.in_dll(self._library, name).value

    def set(self, **values):
        for variable, value in values.items():
            ctypes.c_ulong.in_dll(self._library, variable).value = value

    def forget_sessions(self):
        """As when a card is taken out and put back."""
        self._library.forget_sessions()
