"""The files that the fsspec file system opens."""

import contextlib
import io
import os
from typing import Any

from fsspec.spec import AbstractBufferedFile

from gfs._async_file import AsyncDraft
from gfs._errors import about
from gfs._file import Draft, File
from gfs._scan import changed_under_reader
from gfs._thread import IoThread
from gfs._unwinding import Failures, is_failure, report_discard


class Reader(AbstractBufferedFile):  # type: ignore[misc]
    """It keeps to the file that it opened, and to the size that it had then."""

    def __init__(self, fs: Any, path: str, **options: Any) -> None:
        self.closed = True
        self._source: File = fs.client.open(path)
        self._opened_size = self._source.pin()
        options["size"] = options.get("size") or self._opened_size
        # The file has its own read-ahead.
        options["block_size"] = options.get("block_size") or 256 << 10
        super().__init__(fs, path, "rb", **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        self._source.seek(start)
        data = self._source.read(max(0, end - start))
        if start + len(data) < min(end, self._opened_size):
            with about(os.fsencode(self.path)):
                raise changed_under_reader()
        return data


class Writer(Draft):
    """It gets its name when it is closed, or at the end of its transaction. If its writer has failed it is
    discarded, since half a file must not replace a whole one."""

    def __init__(
        self,
        thread: IoThread,
        draft: AsyncDraft,
        client: object,
        *,
        fs: object,
        mode: str,
        autocommit: bool,
    ) -> None:
        super().__init__(thread, draft, client, mode)
        self.fs, self.path, self.autocommit = fs, self.name, autocommit
        self._failures = Failures()

    def flush(self, force: bool = False) -> None:
        """Nobody could see the bytes yet, so it does not wait for them."""
        self._check(True)

    def commit(self) -> None:
        if not self._is_decided:
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(self.discard)
                self.publish(replace=self.mode != "xb")
                on_failure.pop_all()

    def __exit__(self, _kind: object, error: object, *_: object) -> None:
        if not self.closed and not self._thread.is_inherited:
            self._end(error)

    def _close(self) -> None:
        self._end(self._failures.new())

    def _close_for_owner(self) -> None:
        if self.autocommit:
            self._close()
        else:
            self.discard()

    def _end(self, error: object) -> None:
        if self._is_decided:
            self._finish()
        elif is_failure(error):
            self.discard()
            report_discard(error, self.name)
        elif self.autocommit:
            self.commit()
        else:
            self._finish()


class Compressor(io.BufferedIOBase):
    """A compressor leaves its file open. The file would then be published by its finalizer, which can raise
    no error."""

    def __init__(self, codec: Any, file: File) -> None:
        self._codec = codec
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codec, name)

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return bool(self._codec.seekable())

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return int(self._codec.seek(offset, whence))

    def tell(self) -> int:
        return int(self._codec.tell())

    def write(self, data: Any, /) -> int:
        return int(self._codec.write(data))

    def flush(self) -> None:
        if not self._codec.closed:
            self._codec.flush()

    def close(self) -> None:
        try:
            self._codec.close()
        finally:
            super().close()
            self._file.close()

    def _dealloc_warn(self, wrapper: object) -> None:
        self._file._dealloc_warn(wrapper)

    def __del__(self) -> None:
        self._dealloc_warn(self)
        self.close()
