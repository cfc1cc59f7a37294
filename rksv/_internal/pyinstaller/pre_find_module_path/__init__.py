"""PyInstaller runs the hooks here before it looks for a module."""
