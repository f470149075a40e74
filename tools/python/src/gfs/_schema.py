"""The protocol's files, loaded."""

from pathlib import Path
from typing import Any, TypeAlias

import capnp

# A struct as pycapnp's `to_dict` gives it. A field that is null is absent.
Struct: TypeAlias = dict[str, Any]

_FOLDER = Path(__file__).with_name("schema")
_PARSER = capnp.SchemaParser()
MASTER: Any = _PARSER.load(str(_FOLDER / "master.capnp"))
BULK: Any = _PARSER.load(str(_FOLDER / "bulk.capnp"))

BLOCK_BYTES = 64 << 10
MUTATION_BYTES_MAX = 16 << 20
PATH_BYTES_MAX = 4096
FILE_BYTES_MAX = (1 << 63) - 1
