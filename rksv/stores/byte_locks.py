"""Locks on single bytes of a file, which the system frees when a process dies."""

from __future__ import annotations

import errno
import os
import struct
import sys
import threading

_TAKEN = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


class File:
    """Only Linux has locks that outlive a stray ``close()``, so only there can a process show that it is present."""

    CAN_SHARE = False

    def __init__(self, path: str) -> None:
        self._file = open(path, "r+b", 0)  # noqa: SIM115
        self._seeking = threading.RLock()

    def _set(self, offset: int, taken: bool) -> None:
        raise NotImplementedError

    def take(self, offset: int) -> bool:
        try:
            self._set(offset, True)
        except OSError as error:
            if error.errno not in _TAKEN:
                raise
            return False
        return True

    def release(self, offset: int) -> None:
        try:
            self._set(offset, False)
        except PermissionError:
            pass  # Windows, if it was not taken
        except ValueError:
            if not self._file.closed:
                raise

    def share(self, offset: int, length: int = 1) -> bool:
        return True

    def unshare(self, offset: int, length: int = 1) -> None:
        return

    def is_held_elsewhere(self, offset: int) -> bool:
        return False

    def read(self, offset: int, length: int) -> bytes:
        with self._seeking:
            self._file.seek(offset)
            return self._file.read(length)

    def stat(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def close(self) -> None:
        self._file.close()


if sys.platform == "win32":
    import ctypes
    import msvcrt
    from ctypes.wintypes import DWORD, HANDLE

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)

    class LockableFile(File):
        """``msvcrt.locking`` does not say under Wine why it failed, so the system is asked directly."""

        def _set(self, offset: int, taken: bool) -> None:
            call = _kernel.LockFile if taken else _kernel.UnlockFile
            high, low = divmod(offset, 2**32)
            if not call(HANDLE(msvcrt.get_osfhandle(self._file.fileno())), *map(DWORD, (low, high, 1, 0))):
                raise ctypes.WinError(ctypes.get_last_error())

else:
    import fcntl

    class PosixFile(File):
        def read(self, offset: int, length: int) -> bytes:
            return os.pread(self._file.fileno(), length, offset)

        def _set(self, offset: int, taken: bool) -> None:
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB if taken else fcntl.LOCK_UN, 1, offset)

    class LinuxFile(PosixFile):
        """These locks belong to the open file. POSIX's own all end when the process closes any handle on it."""

        CAN_SHARE = True
        _FLOCK = struct.Struct("hhqqi4x")
        _GET, _SET = 36, 37  # F_OFD_GETLK and F_OFD_SETLK, which some builds of Python do not name

        def _call(self, command: int, kind: int, offset: int, length: int = 1) -> bytes:
            return fcntl.fcntl(self._file, command, self._FLOCK.pack(kind, os.SEEK_SET, offset, length, 0))

        def _set(self, offset: int, taken: bool) -> None:
            self._call(self._SET, fcntl.F_WRLCK if taken else fcntl.F_UNLCK, offset)

        def share(self, offset: int, length: int = 1) -> bool:
            try:
                self._call(self._SET, fcntl.F_RDLCK, offset, length)
            except (BlockingIOError, PermissionError):
                return False
            return True

        def unshare(self, offset: int, length: int = 1) -> None:
            self._call(self._SET, fcntl.F_UNLCK, offset, length)

        def is_held_elsewhere(self, offset: int) -> bool:
            return bool(self._FLOCK.unpack(self._call(self._GET, fcntl.F_WRLCK, offset))[0] != fcntl.F_UNLCK)

    LockableFile = LinuxFile if sys.platform == "linux" else PosixFile
