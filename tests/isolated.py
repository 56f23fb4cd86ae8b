"""Runs a command where loopback is the only network: python isolated.py COMMAND...

TensorFlow's workers and TF Serving listen on every interface that they can see.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys

UNSHARE = ["unshare", "--net", "--map-root-user"]
SET_INTERFACE_FLAGS, UP = 0x8914, 1


def possible():
    try:
        return subprocess.run([*UNSHARE, "true"], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def is_isolated():
    return os.environ.get("DEEPSPHERE_TF_ISOLATED") == "1"


if __name__ == "__main__":
    if not is_isolated():
        environment = {**os.environ, "DEEPSPHERE_TF_ISOLATED": "1"}
        os.execvpe(UNSHARE[0], [*UNSHARE, sys.executable, *sys.argv], environment)
    with socket.socket() as control:
        fcntl.ioctl(control, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
    os.execvp(sys.argv[1], sys.argv[1:])
