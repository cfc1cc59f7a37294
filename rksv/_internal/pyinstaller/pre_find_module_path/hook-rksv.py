from pathlib import Path
from typing import Any


def pre_find_module_path(api: Any) -> None:
    """An editable installation is not on ``sys.path``, so PyInstaller would leave it out."""
    api.search_dirs = [*api.search_dirs, str(Path(__file__).parents[4])]
