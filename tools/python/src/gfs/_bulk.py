"""Connections to chunkservers, in the frames of bulk.capnp. Every part's checksum is verified."""

import asyncio
import contextlib
import functools
import itertools
import os
import ssl
import struct
from collections.abc import Generator
from typing import cast

import capnp
from google_crc32c import value as crc32c

from gfs._config import split_address
from gfs._errors import Refusal
from gfs._hosts import addresses_of
from gfs._schema import BLOCK_BYTES, BULK, MUTATION_BYTES_MAX, Struct, plain

_MAGIC = b"GFSBULK1"
_PAIR = struct.Struct("<II")
_HEADER_BYTES_MAX = 1 << 20
# Silence is counted in this many ticks, so that a busy event loop condemns no server.
_TICKS = 4

# An `Answer`, and its payload.
Reply = tuple[Struct, bytearray]


class Connection(asyncio.BufferedProtocol):
    """To one shard of one chunkserver. Requests go out in the order of the calls."""

    def __init__(self, address: str, timeout: float) -> None:
        self.failure: str | None = None
        self._address = address
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._ids = itertools.count(1)
        self._waiters: dict[int, asyncio.Future[Reply | Refusal]] = {}
        self._silent_ticks = 0
        self._watch: asyncio.TimerHandle | None = None
        self.shards: asyncio.Future[int] = self._loop.create_future()
        self._reading = self._read()
        self._unfilled = memoryview(next(self._reading))

    def call(
        self, replica: Struct, location: Struct, operation: Struct, data: bytes | memoryview = b""
    ) -> "asyncio.Future[Reply | Refusal]":
        waiter: asyncio.Future[Reply | Refusal] = self._loop.create_future()
        if self.failure or not self._transport:
            waiter.set_result(self._refusal())
            return waiter
        view, number = memoryview(data), next(self._ids)
        parts = [view[at : at + BLOCK_BYTES] for at in range(0, len(view), BLOCK_BYTES)]
        header = BULK.Request.new_message(
            id=number,
            disk=replica["disk"],
            handle=location["chunk"]["handle"],
            token=location["token"],
            operation=operation,
            parts=[{"length": len(part), "checksum": crc32c(part)} for part in parts],
        ).to_bytes()
        self._waiters[number] = waiter
        self._transport.write(_PAIR.pack(len(header), crc32c(header)) + header)
        if view:
            self._transport.write(view)
        if self._watch is None:
            self._silent_ticks = 0
            self._watch = self._loop.call_later(self._timeout / _TICKS, self._tick)
        return waiter

    def fail(self, why: str) -> None:
        self.failure = self.failure or why
        if self._transport:
            self._transport.abort()
        if not self.shards.done():
            self.shards.set_result(0)
        for waiter in self._waiters.values():
            if not waiter.done():
                waiter.set_result(self._refusal())
        self._waiters.clear()

    def _refusal(self) -> Refusal:
        return Refusal("unavailable", f"{self._address}: {self.failure}")

    def _tick(self) -> None:
        """A server that is at work sends pulses."""
        self._silent_ticks += 1
        if self._waiters and self._silent_ticks > _TICKS:
            self.fail(f"no answer for {self._timeout:g} s")
        self._watch = (
            self._loop.call_later(self._timeout / _TICKS, self._tick) if self._waiters else None
        )

    def greet(self, shard: int) -> None:
        assert self._transport
        self._transport.write(_MAGIC + _PAIR.pack(shard, int(self._timeout * 1000 / (2 * _TICKS))))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(str(exc or "the connection was closed"))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._unfilled

    def buffer_updated(self, nbytes: int) -> None:
        self._silent_ticks = 0
        self._unfilled = self._unfilled[nbytes:]
        try:
            while not self._unfilled and not self.failure:
                self._unfilled = memoryview(next(self._reading))
        except (ValueError, capnp.KjException) as error:
            self.fail(str(error))

    def _read(self) -> Generator[bytearray, None, None]:
        """Yields each buffer that is to be filled next."""
        yield (hello := bytearray(16))
        shards, _ = _PAIR.unpack_from(hello, len(_MAGIC))
        if not hello.startswith(_MAGIC) or shards == 0:
            raise ValueError("this is not a gfs chunkserver")
        if not self.shards.done():
            self.shards.set_result(shards)
        while True:
            yield (prefix := bytearray(_PAIR.size))
            size, checksum = _PAIR.unpack(prefix)
            yield (header := bytearray(min(size, _HEADER_BYTES_MAX)))
            if crc32c(header) != checksum:
                raise ValueError("a frame's header fails its checksum")
            if header:
                with BULK.Reply.from_bytes(bytes(header)) as message:
                    reply = plain(message)
                size = sum(part["length"] for part in reply.get("parts", []))
                yield (payload := bytearray(min(size, MUTATION_BYTES_MAX)))
                self._deliver(reply, payload)

    def _deliver(self, reply: Struct, payload: bytearray) -> None:
        rest, answer = memoryview(payload), reply["answer"]
        for part in reply.get("parts", []):
            if crc32c(rest[: part["length"]]) != part["checksum"]:
                raise ValueError("a frame's payload fails its checksum")
            rest = rest[part["length"] :]
        waiter = self._waiters.pop(reply["id"], None)
        if waiter is None:
            raise ValueError(answer.get("error", {}).get("message", "a reply to no request"))
        if waiter.done():
            return
        if "error" in answer:
            waiter.set_result(Refusal.of(answer["error"], f"{self._address}: "))
        else:
            waiter.set_result((answer, payload))


async def checked(waiter: "asyncio.Future[Reply | Refusal]", limit: float) -> Reply:
    """Waits for what `Connection.call` returned."""
    try:
        async with asyncio.timeout(limit):
            outcome = await waiter
    except TimeoutError:
        raise Refusal("unavailable", "a chunkserver did not answer before the deadline") from None
    if isinstance(outcome, Refusal):
        raise outcome
    return outcome


class Pool:
    """One connection for each shard of each chunkserver that is called."""

    def __init__(self, tls: ssl.SSLContext | None, timeout: float) -> None:
        self._loop = asyncio.get_running_loop()
        self._pid = os.getpid()
        self._tls = tls
        self._timeout = timeout
        self._shards: dict[str, int] = {}
        self._connections: dict[tuple[str, int], Connection] = {}
        self._dialling: dict[str, asyncio.Task[Refusal | None]] = {}

    async def connection(self, address: str, handle: int) -> Connection:
        while True:
            shards = self._shards.get(address)
            found = self._connections.get((address, handle % shards)) if shards else None
            if found and not found.failure:
                return found
            if address not in self._dialling:
                shard = handle % (shards or 1 << 32)
                self._dialling[address] = asyncio.create_task(self._dial(address, shard))
            if refusal := await asyncio.shield(self._dialling[address]):
                raise Refusal(refusal.code, str(refusal))

    def close(self) -> None:
        for connection in self._connections.values():
            connection.fail("the client is closed")

    def close_soon(self) -> None:
        """From any thread."""
        if self._pid == os.getpid() and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self.close)

    async def _connect(self, connection: Connection, host: str, port: int) -> object:
        name = "chunkserver.gfs.internal" if self._tls else None
        connect = functools.partial(
            self._loop.create_connection, lambda: connection, ssl=self._tls, server_hostname=name
        )
        *others, last = await addresses_of(host, port)
        for each in others:
            with contextlib.suppress(OSError):
                return await connect(each, port)
        return await connect(last, port)

    async def _dial(self, address: str, shard: int) -> Refusal | None:
        connection = Connection(address, self._timeout)
        try:
            async with asyncio.timeout(self._timeout):
                await self._connect(connection, *split_address(address))
                connection.greet(shard)
                shards = await connection.shards
        except OSError as error:
            connection.fail(str(error) or f"no answer for {self._timeout:g} s")
        finally:
            del self._dialling[address]
        if connection.failure:
            return Refusal("unavailable", f"{address}: {connection.failure}")
        if old := self._connections.get((address, shard % shards)):
            old.fail("it was replaced")
        self._shards[address], self._connections[address, shard % shards] = shards, connection
        return None
