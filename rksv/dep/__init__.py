"""The format of an export (DEP-7): reading, parsing and writing."""
