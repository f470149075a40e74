"""The protocol's errors, and the `OSError` that each becomes."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from gfs._schema import Struct

_NUMBERS = {
    "invalid": errno.EINVAL,
    "notFound": errno.ENOENT,
    "exists": errno.EEXIST,
    "notDirectory": errno.ENOTDIR,
    "isDirectory": errno.EISDIR,
    "notEmpty": errno.ENOTEMPTY,
    "tooLarge": errno.EFBIG,
    "noSpace": errno.ENOSPC,
    "quotaExceeded": errno.EDQUOT,
    "crossesQuota": errno.EXDEV,
    "denied": errno.EACCES,
    "rolledBack": errno.EROFS,
    "refused": errno.ECONNREFUSED,
    "corrupt": errno.EIO,
    # The client finds these by itself.
    "nameTooLong": errno.ENAMETOOLONG,
    "linkLoop": errno.ELOOP,
    "changed": errno.ESTALE,
}


class UnknownOutcomeError(OSError):
    """The change may or may not have taken effect. A record is in the file once, or not at all."""


class Refusal(Exception):
    """An `Error` of common.capnp, or a failure of the connection in the same terms."""

    def __init__(self, code: str, message: str, retry: str = "here") -> None:
        super().__init__(message)
        self.code = code
        self.retry = retry
        self.leader = ""
        self.culprit = 0
        self.position = 0
        self.leaves_doubt = code == "unknownOutcome"

    @classmethod
    def of(cls, error: Struct, source: str = "") -> "Refusal":
        refusal = cls(error["code"], source + error.get("message", ""), error["retry"])
        refusal.leader, refusal.culprit = error.get("leader", ""), error["culprit"]
        refusal.position = error["position"]
        return refusal

    def as_os_error(self, path: bytes | None) -> OSError:
        name = None if path is None else os.fsdecode(path)
        message = str(self).removeprefix(f"{name}: ")
        if self.leaves_doubt:
            doubt = f"{message}; the change may or may not have taken effect"
            return UnknownOutcomeError(errno.ECONNABORTED, doubt, name)
        # What could have been retried has run out of time.
        other = errno.EIO if self.retry == "never" else errno.ETIMEDOUT
        return OSError(_NUMBERS.get(self.code, other), message, name)


@contextmanager
def about(path: bytes | None) -> Iterator[None]:
    """Where a refusal leaves the package."""
    try:
        yield
    except Refusal as refusal:
        raise refusal.as_os_error(path) from None
