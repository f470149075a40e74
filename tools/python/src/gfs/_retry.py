"""The pauses between attempts, and when to stop."""

import asyncio
import random
import time


class Patience:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.renew()

    def renew(self) -> None:
        """After progress."""
        self._end = time.monotonic() + self._seconds
        self._pause = 0.0

    def left(self) -> float:
        return max(0.0, self._end - time.monotonic())

    async def pause(self) -> bool:
        """The first takes no time. False if none is left for another attempt."""
        await asyncio.sleep(min(self.left(), self._pause * random.uniform(0.5, 1)))
        self._pause = min(0.4, max(0.01, 2 * self._pause))
        return self.left() > 0
