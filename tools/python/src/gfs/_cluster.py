"""What all the files of one client share."""

import asyncio
import contextlib
from dataclasses import dataclass, field

from gfs._bulk import Pool
from gfs._config import Config
from gfs._errors import Refusal
from gfs._master import Master
from gfs._retry import Patience
from gfs._schema import Struct
from gfs._staging import Stager


@dataclass
class Cluster:
    config: Config
    master: Master
    chunkservers: Pool
    stager: Stager
    chunk_size: int
    peer_timeout: float
    # When each address last failed a read.
    shunned: dict[str, float] = field(default_factory=dict)
    # The version of each chunk under which a mutation was given up. It may still be on its way, so nothing
    # more is sent under that version.
    doubts: dict[int, int] = field(default_factory=dict)

    # The file and the request's number of each tiny or staged write that was given up.
    tiny_doubts: set[tuple[int, int]] = field(default_factory=set)

    # The tasks that carry out the changes of open files.
    workers: set[asyncio.Task[None]] = field(default_factory=set)

    @property
    def record_bytes_max(self) -> int:
        return min(self.chunk_size // 4, 16 << 20)

    @property
    def tiny_size_max(self) -> int:
        return min(self.chunk_size // 4, 4 << 10)

    def patience(self) -> Patience:
        return Patience(self.config.deadline)

    def stall_limit(self, patience: Patience) -> float:
        """How long a server that shows signs of life may leave a request unanswered."""
        return min(patience.left(), max(self.config.deadline / 3, 2 * self.peer_timeout))

    async def settle_tiny_doubts(self, file: int) -> None:
        """An empty write under the same number keeps one that is still on its way from landing."""
        for doubt in [it for it in self.tiny_doubts if it[0] == file]:
            try:
                await self.master.change("writeTiny", {"file": file}, doubt[1])
            except Refusal as refusal:
                # Any verdict is that of the old write.
                if refusal.leaves_doubt or refusal.code in (
                    "unavailable",
                    "notLeader",
                    "busy",
                    "rolledBack",
                ):
                    refusal.leaves_doubt = False
                    raise
            self.tiny_doubts.discard(doubt)

    async def release(self, chunk: Struct) -> None:
        """Has the master close a chunk, which it would do by itself in the end."""
        patience = Patience(min(self.config.deadline, 2 * self.peer_timeout))
        with contextlib.suppress(Refusal):
            await self.master.ask(
                "release", {"handle": chunk["handle"], "version": chunk["version"]}, patience
            )
