"""Puts the protocol's files into the package when it is built, so that schema/ is their only home."""

from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SchemaHook(BuildHookInterface):
    def initialize(self, version, build_data):
        root = Path(self.root)
        # A source distribution carries its own copy, and a checkout has it two folders up.
        schema = root / "schema" if (root / "PKG-INFO").exists() else root.parents[1] / "schema"
        # Only masters speak peer.capnp, and it imports the stored formats.
        files = sorted(it for it in schema.glob("*.capnp") if it.name != "peer.capnp")
        if not files:
            raise FileNotFoundError(f"{schema} has no .capnp files: build from a whole checkout")
        if version == "editable":
            link = root / "src/gfs/schema"
            link.unlink(missing_ok=True)
            link.symlink_to(schema)
            return
        folder = "schema" if self.target_name == "sdist" else "gfs/schema"
        build_data["force_include"].update({str(it): f"{folder}/{it.name}" for it in files})
