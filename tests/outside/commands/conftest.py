import os
import subprocess

import pytest

from cluster import Cluster
from mount.mounting import open_folder
from support import GFS


@pytest.fixture(scope="package")
def cluster():
    """Shared, so no test may harm it. Its chunks have 64 KiB."""
    with open_folder() as folder, Cluster(folder, chunk=64 << 10) as cluster:
        yield cluster


@pytest.fixture
def start(cluster, tmp_path):
    """Starts a command in the test's folder, with pipes for its input and output."""
    started = []

    def start(*words, before=(), **options):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        options = {"env": cluster.env, "cwd": tmp_path, "umask": 0o022, **pipes, **options}
        started.append(subprocess.Popen([*before, GFS, *map(os.fspath, words)], **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def run(start):
    """Gives the output of a command, or its errors if `status` is not 0."""

    def run(*words, input=b"", status=0, **options):
        process = start(*words, **options)
        output, errors = process.communicate(input)
        assert process.returncode == status, errors
        return (errors if status else output).decode()

    return run
