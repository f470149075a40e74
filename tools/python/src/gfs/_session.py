"""One capnp-rpc connection to one master. All of it runs on the package's thread.

No object of pycapnp leaves this module, not even in a traceback: each call is a task of its own that is
never cancelled, and that ends in plain data.
"""

import asyncio
import contextlib
import ssl
import time
from collections.abc import Coroutine
from typing import Any

import capnp

from gfs._config import split_address
from gfs._errors import Refusal
from gfs._schema import MASTER, Struct, plain
from gfs._thread import io_thread

# Well inside what a master allows one connection.
_CALLS_MAX = 256


def _denied(why: str) -> Refusal:
    return Refusal("denied", f"permission denied: {why}", "never")


def _explain(address: str, failure: str) -> Refusal:
    if "ALERT" in failure or "CERTIFICATE_VERIFY_FAILED" in failure:
        return _denied(f"master {address}: the credential is not accepted ({failure})")
    return Refusal("unavailable", f"master {address}: {failure}")


async def _speaks_tls(address: str, timeout: float) -> bool:
    """Such a server answers anything else with an alert, which pycapnp does not show."""
    try:
        async with asyncio.timeout(timeout):
            reader, writer = await asyncio.open_connection(*split_address(address))
            with contextlib.closing(writer):
                writer.write(bytes(8))
                return await reader.read(2) == b"\x15\x03"
    except OSError:
        return False


class Session:
    def __init__(self, address: str) -> None:
        self.address = address
        self.cluster: Struct = {}
        # The addresses of the other masters, as this one knows them.
        self.group: list[str] = []
        self._stream: Any = None
        self._client: Any = None
        self._capabilities: dict[str, Any] = {}
        self._tasks: set[asyncio.Task[Struct | str]] = set()
        self._places = asyncio.Semaphore(_CALLS_MAX)
        self._heard = time.monotonic()
        self._ping: asyncio.Task[Struct | str] | None = None

    @property
    def is_open(self) -> bool:
        return self._stream is not None

    async def log_in(self, method: str, tls: ssl.SSLContext | None, timeout: float) -> None:
        try:
            self._check(await self._start(self._connect(tls, timeout)))
            self._describe()
            login = self._start(self._exchange("master", method, {}))
            self.cluster = (await self._wait(login, timeout, timeout))["cluster"]
        except Refusal as refusal:
            self.close()
            if (
                not tls
                and "disconnected" in str(refusal)
                and await _speaks_tls(self.address, timeout)
            ):
                raise _denied(f"master {self.address} demands a credential") from None
            raise

    async def call(self, method: str, params: Struct, timeout: float, limit: float) -> Struct:
        """It gives up a master that is silent for `timeout`, and waits for no more than `limit`."""
        async with self._places:
            return await self._wait(
                self._start(self._exchange("session", method, params)), timeout, limit
            )

    def close(self) -> None:
        io_thread().closers.discard(self.close)
        if self.is_open:
            self._stream.close()
            self._capabilities.clear()
            self._stream = self._client = None

    def _start(self, work: Coroutine[Any, Any, Struct | str]) -> asyncio.Task[Struct | str]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _describe(self) -> None:
        if self._ping is None or self._ping.done():
            self._ping = self._start(self._exchange("master", "describe", {}))

    async def _wait(self, task: asyncio.Task[Struct | str], timeout: float, limit: float) -> Struct:
        began = time.monotonic()
        while not task.done():
            await asyncio.wait([task], timeout=min(limit, timeout / 4))
            now = time.monotonic()
            if not task.done() and now - max(began, self._heard) >= timeout:
                return self._check(f"no answer for {timeout:g} s")
            if not task.done() and now - began >= limit:
                raise _explain(self.address, "no answer before the deadline")
            if not task.done():
                self._describe()
        return self._check(task.result())

    def _check(self, outcome: Struct | str) -> Struct:
        if isinstance(outcome, str):
            self.close()
            raise _explain(self.address, outcome)
        if "error" in outcome:
            is_about_master = outcome["error"]["retry"] != "never"
            raise Refusal.of(
                outcome["error"], f"master {self.address}: " if is_about_master else ""
            )
        return outcome

    async def _connect(self, tls: ssl.SSLContext | None, timeout: float) -> Struct | str:
        host, port = split_address(self.address)
        name = "master.gfs.internal" if tls else None
        connecting = capnp.AsyncIoStream.create_connection
        try:
            async with asyncio.timeout(timeout):
                self._stream = await connecting(host, port, ssl=tls, server_hostname=name)
        except OSError as error:
            return str(error) or f"no answer for {timeout:g} s"
        io_thread().closers.add(self.close)
        self._client = capnp.TwoPartyClient(self._stream)
        self._capabilities["master"] = self._client.bootstrap().cast_as(MASTER.Master)
        return {}

    async def _exchange(self, target: str, method: str, params: Struct) -> Struct | str:
        if target not in self._capabilities:
            return "the connection was closed"
        try:
            response = await getattr(self._capabilities[target], method)(**params)
        except capnp.KjException as error:
            return str(error.description)
        self._heard = time.monotonic()
        reply = plain(response)
        if "session" in reply:
            self._capabilities["session"] = reply.pop("session")
        if "group" in reply:
            self.group = reply["group"].get("addresses", [])
        return reply
