"""The protocol's files, loaded."""

from pathlib import Path
from typing import Any, TypeAlias

import capnp

# A struct as pycapnp's `to_dict` gives it. A field that is null is absent.
Struct: TypeAlias = dict[str, Any]

# The build takes them from the repository's schema/.
_FOLDER = Path(__file__).with_name("schema")
_PARSER = capnp.SchemaParser()
MASTER: Any = _PARSER.load(str(_FOLDER / "master.capnp"))
BULK: Any = _PARSER.load(str(_FOLDER / "bulk.capnp"))

_SHADOW = next(node.id for node in MASTER.schema.node.nestedNodes if node.name == "shadow")
# The methods of a session that any master may answer.
SHADOW_METHODS = frozenset(
    method.name
    for method in MASTER.Session.schema.node.interface.methods
    if any(annotation.id == _SHADOW for annotation in method.annotations)
)

BLOCK_BYTES = 64 << 10
MUTATION_BYTES_MAX = 16 << 20
NAME_BYTES_MAX = 255
PATH_BYTES_MAX = 4096
FILE_BYTES_MAX = (1 << 63) - 1


def plain(message: Any) -> Struct:
    """An enum value of a later release becomes the one that the schema marks `$otherwise`."""
    try:
        struct: Struct = message.to_dict()
    except RuntimeError:
        schema = message.schema
        names = [*schema.non_union_fields, *([str(message.which())] if schema.union_fields else [])]
        struct = {name: _value(message, name) for name in names if message._has(name)}
    return struct


def _value(message: Any, name: str) -> Any:
    value = getattr(message, name)
    if isinstance(value, capnp.lib.capnp._DynamicEnum):
        known = list(message.schema.fields[name].schema.node.enum.enumerants)
        marked = (it for it in known if len(it.annotations))
        return (known[value.raw] if value.raw < len(known) else next(marked)).name
    if isinstance(value, capnp.lib.capnp._DynamicListReader):
        return [plain(it) if hasattr(it, "to_dict") else it for it in value]
    return plain(value) if isinstance(value, capnp.lib.capnp._DynamicStructReader) else value
