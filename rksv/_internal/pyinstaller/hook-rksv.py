from importlib.util import find_spec

from PyInstaller.utils import hooks  # type: ignore[import-untyped, unused-ignore]

# Public names and signers are loaded on first use. The service and the simulators bring large
# dependencies, so they come only into a program that imports them.
_ONLY_IF_IMPORTED = ("rksv.cli", "rksv.serve", "rksv.testing", "rksv.__main__", "rksv._internal.pyinstaller")
hiddenimports = hooks.collect_submodules("rksv", filter=lambda name: not name.startswith(_ONLY_IF_IMPORTED))
datas = hooks.collect_data_files("rksv")

# Windows has no time zones of its own, and PyInstaller brings them only there.
hiddenimports += hooks.collect_submodules("tzdata")
datas += hooks.collect_data_files("tzdata")

# These choose their parts by name.
for package in ("ijson", "pkcs11"):
    if find_spec(package):
        hiddenimports += hooks.collect_submodules(package)

# Other makers' signers.
signers_metadata, signers = hooks.collect_entry_point("rksv.signers")
datas += signers_metadata
hiddenimports += signers
