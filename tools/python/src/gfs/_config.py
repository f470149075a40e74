"""Where the cluster is, from the same file and variables as the `gfs` command."""

import difflib
import json
import os
import re
import ssl
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

_KEYS = ["masters", "credential", "deadline", "connect_timeout", "rack", "client_memory", "shadow"]
_SECONDS = {
    "ms|msec|millis": 0.001,
    "s|secs?|seconds?": 1,
    "m|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
    "w|weeks?": 7 * 86400,
}


@dataclass(frozen=True, kw_only=True)
class Config:
    """The default is for the cluster that `gfs dev` starts."""

    masters: Sequence[str] = ("127.0.0.1:7700",)
    """The `host:port` of some of the masters, or a name for several. The others are learned."""
    credential: str | os.PathLike[str] | None = None
    """The file of a credential, which a secure cluster demands."""
    deadline: float = 60.0
    """The seconds for which an operation is retried without progress."""
    connect_timeout: float = 3.0
    """The seconds that the first login waits for a silent master."""
    rack: str = ""
    """Replicas with this rack label are read first."""
    shadow: bool = False
    """Look files up at any master, also while none leads. What is found may be out of date."""

    def __post_init__(self) -> None:
        lists = [self.masters] if isinstance(self.masters, str) else self.masters
        masters = tuple(address.strip() for each in lists for address in each.split(","))
        object.__setattr__(self, "masters", masters)
        for address in masters or [""]:
            split_address(address)
        if not (self.deadline > 0 and self.connect_timeout > 0):
            raise ValueError("the deadline and the connect timeout must be above zero")

    @classmethod
    def from_env(cls) -> "Config":
        """The file named by `GFS_CONFIG` or else the default, and then the variables."""
        path = os.environ.get("GFS_CONFIG")
        config = cls.from_file(path) if path else cls()
        for key in _KEYS:
            name = "GFS_MASTER" if key == "masters" else f"GFS_{key.upper()}"
            if value := os.environ.get(name):
                config = config._with(key, value, name)
        return config

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Config":
        """Reads a client.toml."""
        path, config = Path(path), cls()
        try:
            text = _decode(path.read_bytes())
            settings = tomllib.loads(text)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        for key, value in settings.items():
            found = re.search(rf"^[ \t\[\"']*{re.escape(key)}", text, re.MULTILINE)
            line = 1 + text.count("\n", 0, found.start() if found else 0)
            config = config._with(key, value, f"{path}: line {line}: `{key}`")
        if "masters" not in settings:
            if not (named := os.environ.get("GFS_MASTER")):
                raise ValueError(f'{path}: no master is named: add masters = ["host:port"]')
            config = config._with("masters", named, "GFS_MASTER")
        credential = config.credential and path.absolute().parent / config.credential
        return replace(config, credential=credential)

    def _with(self, key: str, value: object, place: str) -> "Config":
        setting: Any = str(value)
        try:
            if key not in _KEYS:
                nearest = difflib.get_close_matches(key.lower(), _KEYS, 1, 0)[0]
                raise ValueError(f"no such key; the nearest is `{nearest}`")
            if key == "masters" and isinstance(value, list):
                setting = [str(address) for address in value]
            elif key in ("deadline", "connect_timeout"):
                setting = _seconds(setting)
            elif key == "shadow":
                setting = _switch(setting)
            # Only the Rust client has a memory budget.
            return self if key == "client_memory" else replace(self, **{key: setting})
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None


def split_address(address: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):(\d+)", address)
    if not found or int(found[3]) > 65535:
        raise ValueError(
            f"expected host:port, such as 127.0.0.1:7700 or [::1]:7700, not {address!r}"
        )
    return found[1] or found[2], int(found[3])


def tls_context(config: Config) -> ssl.SSLContext | None:
    """A credential's one file holds its key, its certificate and the authority's."""
    if not config.credential:
        return None
    path = os.fspath(config.credential)
    # The errors of `ssl` name no file.
    text = Path(path).read_text("ascii", "replace")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    try:
        context.load_cert_chain(path)
        context.load_verify_locations(cadata=text[text.rindex("-----BEGIN CERTIFICATE") :])
    except (ssl.SSLError, ValueError):
        raise ValueError(f"{path}: it is not a credential of gfs") from None
    return context


def _decode(data: bytes) -> str:
    text = data.decode(json.detect_encoding(data)).lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _seconds(text: str) -> float:
    term, text = r"\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*", text.lower()
    terms = re.findall(term, text) if re.fullmatch(f"(?:{term})+", text) else []
    spans = [
        float(number) * seconds
        for number, unit in terms
        for units, seconds in _SECONDS.items()
        if re.fullmatch(units, unit)
    ]
    if not spans or len(spans) < len(terms):
        raise ValueError("expected a time with its unit, such as 500ms or 30s")
    return sum(spans)


def _switch(text: str) -> bool:
    if text.lower() not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("expected true or false")
    return text.lower() in ("true", "yes", "on", "1")
