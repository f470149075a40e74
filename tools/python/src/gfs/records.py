"""Binary records in an appended file, framed as the Rust client's `records` module does.

Plain appends already land whole and exactly once. Frames add boundaries that a reader can find from any
offset, and let it drop what a producer sends again after it was itself restarted.
"""

import struct
from collections.abc import AsyncGenerator, Iterator
from dataclasses import dataclass

from google_crc32c import value as crc32c

from gfs._async_file import AsyncFile
from gfs._file import File
from gfs._metadata import Data
from gfs._schema import MUTATION_BYTES_MAX

__all__ = ["Decoder", "Record", "frame", "read", "read_async"]

_PREFIX = b"\xf5\x67\x72"
_MARKER = _PREFIX + b"\x01"
_STUFFED = _PREFIX + b"\x00"
_CHECKSUM = struct.Struct("<I")
# The data's length, the producer and the sequence number.
_HEADER = struct.Struct("<IQQ")
_READ_BYTES = 1 << 20
# At least this many of the most recent producers are remembered, and at most twice as many.
_PRODUCERS = 1 << 16


@dataclass(frozen=True, kw_only=True)
class Record:
    offset: int
    """Where its frame starts: what its append returned."""
    end: int
    """Where its frame ends. A reader that starts there gets the records after it."""
    producer: int
    sequence: int
    data: bytes


def frame(producer: int, sequence: int, data: Data) -> bytes:
    """The bytes to append for one record.

    `producer` is unique among the file's writers, and `sequence` rises. One that starts again numbers each
    record as before, from any one that is not past its first unacknowledged record.
    """
    data = bytes(data)
    body = _HEADER.pack(len(data), producer, sequence) + data
    return _MARKER + (_CHECKSUM.pack(crc32c(body)) + body).replace(_PREFIX, _STUFFED)


class Decoder:
    """Finds the intact frames in bytes that start at `offset`, which may be anywhere, and drops repeats."""

    def __init__(self, offset: int = 0) -> None:
        self._offset = offset
        self._buffer = bytearray()
        self._recent: dict[int, int] = {}
        self._older: dict[int, int] = {}

    def feed(self, data: Data) -> list[Record]:
        buffer, records, done = self._buffer, [], 0
        buffer += data
        while (start := buffer.find(_MARKER, done)) >= 0:
            following = buffer.find(_MARKER, start + len(_MARKER))
            limit = following if following >= 0 else len(buffer)
            end = self._end_of_frame(start + len(_MARKER), limit)
            if end > limit and following < 0:
                done = start
                break
            done = min(end, limit)
            if end <= limit and (record := self._parse(start, end)) and self._is_new(record):
                records.append(record)
        else:
            # The last bytes may be the start of a marker.
            done = max(done, len(buffer) - len(_PREFIX))
        del buffer[:done]
        self._offset += done
        return records

    def _end_of_frame(self, body: int, limit: int) -> int:
        """Beyond `limit` if the frame does not end before that."""
        fixed = _CHECKSUM.size + _HEADER.size
        head = self._buffer[body : min(limit, body + 2 * fixed)].replace(_STUFFED, _PREFIX)
        if len(head) < fixed:
            return limit + 1
        length = _HEADER.unpack_from(head, _CHECKSUM.size)[0]
        if length > MUTATION_BYTES_MAX:
            return body
        # Each prefix up to the end is followed by one more byte, which moves the end.
        end, searched = body + fixed + int(length), body
        while end <= limit and (found := self._buffer.find(_PREFIX, searched, end)) >= 0:
            end, searched = end + 1, found + len(_STUFFED)
        return end

    def _parse(self, start: int, end: int) -> Record | None:
        body = bytes(self._buffer[start + len(_MARKER) : end]).replace(_STUFFED, _PREFIX)
        checked = body[_CHECKSUM.size :]
        if len(checked) < _HEADER.size or _CHECKSUM.unpack_from(body)[0] != crc32c(checked):
            return None
        _, producer, sequence = _HEADER.unpack_from(checked)
        offset, data = self._offset + start, checked[_HEADER.size :]
        return Record(
            offset=offset, end=self._offset + end, producer=producer, sequence=sequence, data=data
        )

    def _is_new(self, record: Record) -> bool:
        highest = self._recent.get(record.producer, self._older.get(record.producer, -1))
        self._recent[record.producer] = max(highest, record.sequence)
        if len(self._recent) == _PRODUCERS:
            self._older, self._recent = self._recent, {}
        return record.sequence > highest


def read(file: File, *, follow: bool = False) -> Iterator[Record]:
    """The records that start at the file's position or later. With `follow` it waits for more, for ever."""
    decoder = Decoder(file.tell())
    for data in file.follow_bytes() if follow else iter(lambda: file.read(_READ_BYTES), b""):
        yield from decoder.feed(data)


async def read_async(
    file: AsyncFile, offset: int = 0, *, follow: bool = False
) -> AsyncGenerator[Record, None]:
    """The records that start at `offset` or later. With `follow` it waits for more, for ever."""
    decoder = Decoder(offset)
    while data := await file.read_at(offset, _READ_BYTES):
        offset += len(data)
        for record in decoder.feed(data):
            yield record
    if follow:
        async for data in file.follow_bytes(offset):
            for record in decoder.feed(data):
                yield record
