"""Mounts of a test cluster."""

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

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
def mounted(cluster, *flags):
    with open_folder() as folder:
        command = [GFS, "mount", folder, "-o", "allow_other,dev,suid", *flags]
        process = subprocess.Popen(command, env=cluster.env, stdout=subprocess.PIPE)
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


def shell(script, folder, user=None):
    """The output of a script that must succeed."""
    identity = {"user": user, "group": user, "extra_groups": []} if user else {}
    command = ["bash", "-euo", "pipefail", "-c", f'cd "$0"; {script}', folder]
    done = subprocess.run(command, capture_output=True, text=True, **identity)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout
