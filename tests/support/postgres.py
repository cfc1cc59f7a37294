"""A throwaway PostgreSQL server, and PgBouncer before it, on loopback."""

import glob
import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from support import free_port

PASSWORD = "pg-s3cret-word"
_numbers = itertools.count()


def binaries():
    if os.name == "nt":  # under Wine the search below would find the host's programs
        return (found := shutil.which("initdb.exe")) and Path(found).parent
    found = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


class Server:
    def __init__(self, fsync=True):
        """A killed server leaves its writes with the system, so without ``fsync`` it loses just the same."""
        self.fsync = fsync
        self.folder = Path(tempfile.mkdtemp(prefix="rksv-postgres-"))
        self.port = free_port()
        # PostgreSQL refuses to run as root.
        self.user = "postgres" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
        (self.folder / "password").write_text(PASSWORD)
        if self.user:
            shutil.chown(self.folder, self.user)
            shutil.chown(self.folder / "password", self.user)
        self._run("initdb", "-U", "till", "-A", "scram-sha-256", "--pwfile", "password", "-E", "UTF8", "--no-sync")
        self.start()

    def _run(self, program, *arguments):
        command = [binaries() / program, "-D", self.folder / "data", *arguments]
        subprocess.run(command, user=self.user, cwd=self.folder, check=True, capture_output=True, timeout=120)

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        # The worst default that a hoster may have: commits that do not ask for a flush are lost in a crash.
        options += f" -c synchronous_commit=off -c wal_writer_delay=10s -c fsync={self.fsync}"
        self._run("pg_ctl", "start", "-w", "-l", "log", "-o", options)

    def stop(self):
        """As in a power cut: with no checkpoint."""
        self._run("pg_ctl", "stop", "-w", "-m", "immediate")

    def url(self, database):
        return f"postgresql://till:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        import psycopg

        name = f"shop{next(_numbers)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute("SET synchronous_commit = on")
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)


def pgbouncer():
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


class Bouncer:
    """In transaction mode, and handing out its few connections in turn, so that no session keeps one."""

    def __init__(self, server):
        self.server, self.port = server, free_port()
        self.settings, users = (server.folder / f"{name}-{self.port}" for name in ("bouncer", "users"))
        users.write_text(f'"till" "{PASSWORD}"\n')
        self.settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={server.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = {users}\npool_mode = transaction\n"
            "default_pool_size = 4\nserver_round_robin = 1\nserver_login_retry = 0.1\n"
        )
        self.start()

    def start(self):
        self.process = subprocess.Popen([pgbouncer(), "-q", self.settings], user=self.server.user)
        while True:
            assert self.process.poll() is None, "PgBouncer did not start"
            try:
                return socket.create_connection(("127.0.0.1", self.port)).close()
            except OSError:
                time.sleep(0.02)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def new_database(self):
        return self.server.new_database().replace(f":{self.server.port}/", f":{self.port}/")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
