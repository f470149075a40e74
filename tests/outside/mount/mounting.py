"""Mounts of a test cluster."""

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from support import GFS


@contextlib.contextmanager
def open_folder():
    """Unlike pytest's own, any user can reach it."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


class Mount:
    def __init__(self, path, process):
        self.path = path
        self.process = process

    def __truediv__(self, name):
        return self.path / name


@contextlib.contextmanager
def mounted(cluster, *flags, program=GFS, log=None):
    with open_folder() as folder:
        command = [program, "mount", folder, "-o", "allow_other,dev,suid", *flags]
        process = subprocess.Popen(command, env=cluster.env, stdout=subprocess.PIPE, stderr=log)
        try:
            assert process.stdout.readline().startswith(b"mounted at")
            yield Mount(folder, process)
            subprocess.run(["umount", folder], check=True)
            assert process.wait() == 0
        finally:
            if process.poll() != 0:
                process.send_signal(signal.SIGKILL)
                subprocess.run(["umount", "--lazy", "--quiet", folder])
            process.communicate()


@contextlib.contextmanager
def paused(mount):
    mount.process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(mount.process.pid, os.WUNTRACED)
        yield
    finally:
        mount.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def stopped(cluster, addresses):
    """Those servers answer nothing meanwhile."""
    for address in addresses:
        cluster.signal(address, signal.SIGSTOP)
    try:
        yield
    finally:
        for address in addresses:
            cluster.signal(address, signal.SIGCONT)
    cluster.run("status", "--wait")


@contextlib.contextmanager
def acting_as(user):
    os.setegid(user)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


def refusal(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value.errno


def shell(script, folder, user=None):
    """The output of a script that must succeed."""
    identity = {"user": user, "group": user, "extra_groups": []} if user else {}
    command = ["bash", "-euo", "pipefail", "-c", f'cd "$0"; {script}', folder]
    done = subprocess.run(command, capture_output=True, text=True, **identity)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout
