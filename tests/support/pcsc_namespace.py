"""Runs inside the namespaces that pcsc.py makes: starts and stops pcscd there, and hands out sockets."""

import os
import socket
import subprocess
import sys

folder, control = sys.argv[1], socket.socket(fileno=int(sys.argv[2]))
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
subprocess.run(["mount", "--no-mtab", "--bind", f"{folder}/run", "/run"], check=True)
if os.path.isdir("/dev/bus/usb"):  # or pcscd would take the developer's real readers too
    subprocess.run(["mount", "--no-mtab", "-t", "tmpfs", "none", "/dev/bus/usb"], check=True)

daemon = None
try:
    while order := control.recv(16):
        if order == b"socket":
            # A socket stays in the network namespace where it was made.
            with socket.socket() as made:
                socket.send_fds(control, [b"done"], [made.fileno()])
            continue
        if order == b"start":
            daemon = subprocess.Popen(["pcscd", "--foreground", "--critical", "--config", f"{folder}/readers"])
        elif daemon:
            daemon.kill()
            daemon.wait()
        control.send(b"done")
finally:
    if daemon:
        daemon.kill()
        daemon.wait()
