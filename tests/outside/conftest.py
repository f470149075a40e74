import secrets

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--fsx-operations", type=int, default=5000, help="how many fsx runs on the mount"
    )
    parser.addoption(
        "--mount-seed", type=int, default=1, help="the first seed of the mount's differential test"
    )
    parser.addoption(
        "--mount-seconds", type=float, default=0, help="how long that test goes on to further seeds"
    )


@pytest.fixture
def home(cluster):
    """A new directory in the suite's cluster."""
    cluster.run("mkdir", path := f"/{secrets.token_hex(4)}")
    return path
