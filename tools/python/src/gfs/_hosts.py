"""Looking up host names.

asyncio does so in an executor, which takes no work once the main thread has ended.
"""

import asyncio
import concurrent.futures
import contextlib
import socket
import threading
from typing import Any


async def getaddrinfo(host: Any, port: Any, *, flags: int = 0, **options: int) -> Any:
    with contextlib.suppress(socket.gaierror):
        return socket.getaddrinfo(host, port, flags=flags | socket.AI_NUMERICHOST, **options)
    found: concurrent.futures.Future[Any] = concurrent.futures.Future()
    found.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            found.set_result(socket.getaddrinfo(host, port, flags=flags, **options))
        except Exception as error:
            found.set_exception(error)

    try:
        threading.Thread(target=look_up, name="gfs look-up", daemon=True).start()
    except RuntimeError:
        # From 3.12 on, Python starts no thread while it exits.
        look_up()
    return await asyncio.wrap_future(found)


async def addresses_of(host: str, port: int) -> list[str]:
    return [it[4][0] for it in await getaddrinfo(host, port, type=socket.SOCK_STREAM)]


class EventLoop(asyncio.SelectorEventLoop):
    """pycapnp has its loop look names up."""

    async def getaddrinfo(self, host: Any, port: Any, **options: int) -> Any:
        return await getaddrinfo(host, port, **options)
