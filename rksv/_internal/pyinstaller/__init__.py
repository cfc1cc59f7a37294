"""Tells PyInstaller, through the ``pyinstaller40`` entry point, what it cannot see by following imports."""

import os


def hook_dirs() -> list[str]:
    return [os.path.dirname(__file__)]
