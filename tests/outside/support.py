"""What all the outside suites need."""

import os
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
GFS = Path(os.environ.get("GFS_UNDER_TEST", TARGET / "debug/gfs"))


def eventually(what, probe, patience=180):
    """Asks `probe` until it gives something true."""
    deadline = time.monotonic() + patience
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)
    return found
