import pytest

from cluster import Cluster
from mount.mounting import mounted, open_folder


@pytest.fixture(scope="package")
def cluster():
    """Its chunks have 64 KiB. Tests may harm it, and leave it healthy."""
    with (
        open_folder() as folder,
        Cluster(folder, "--masters", "3", "--chunkservers", "4", chunk=64 << 10) as cluster,
    ):
        cluster.tune_masters("--session-timeout", "4s")
        yield cluster


@pytest.fixture
def brief_trash(cluster):
    """Its masters collect what was removed as soon as sessions allow."""
    cluster.tune_masters("--trash", "5s")
    yield
    cluster.tune_masters("--trash", "1h")


@pytest.fixture
def one(cluster, home):
    with mounted(cluster, "--root", home) as mount:
        yield mount


@pytest.fixture
def other(cluster, home):
    with mounted(cluster, "--root", home) as mount:
        yield mount
