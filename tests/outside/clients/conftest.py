import os
import secrets
import shutil

import fsspec
import pytest

import gfs
from cluster import Cluster


def started(folder, *flags):
    with Cluster(folder, *flags) as cluster:
        yield cluster
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Shared, so no test may harm it."""
    yield from started(tmp_path_factory.mktemp("cluster"))


@pytest.fixture
def victim(tmp_path_factory):
    """It outlives the loss of a master and a chunkserver."""
    yield from started(tmp_path_factory.mktemp("victim"), "--masters", "3", "--chunkservers", "4")


@pytest.fixture
def secure(tmp_path_factory):
    yield from started(tmp_path_factory.mktemp("secure"), "--secure")


@pytest.fixture
def client(cluster):
    with gfs.Client(cluster.config) as client:
        yield client


@pytest.fixture
def home(client):
    """A new directory."""
    client.mkdir(path := f"/{secrets.token_hex(4)}")
    return path


@pytest.fixture
def fs(cluster):
    return fsspec.filesystem("gfs", masters=cluster.config.masters)


@pytest.fixture
def url(cluster, home):
    return f"gfs://{cluster.config.masters[0]}{home}"


@pytest.fixture
def umask():
    """It starts at 022, and a test may change it."""
    before = os.umask(0o022)
    yield
    os.umask(before)
