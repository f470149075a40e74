"""gfs for asyncio. A client and its files belong to the event loop that connected it."""

from gfs._async_client import AsyncClient, connect
from gfs._async_file import AsyncDraft, AsyncFile

__all__ = ["AsyncClient", "AsyncDraft", "AsyncFile", "connect"]
