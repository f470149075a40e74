"""The Python client of gfs.

    import gfs

    with gfs.Client() as client, client.open("/events.log", "ab") as log:
        offset = log.append(b"it happened\\n")

`gfs.aio` has the same for asyncio, `gfs.records` frames binary records, and fsspec knows the cluster
as `gfs://`. docs/python.md is the manual.
"""

from gfs._client import Client
from gfs._config import Config
from gfs._errors import UnknownOutcomeError
from gfs._file import Draft, File
from gfs._metadata import Entry, Metadata, Usage

__all__ = ["Client", "Config", "Draft", "Entry", "File", "Metadata", "UnknownOutcomeError", "Usage"]
