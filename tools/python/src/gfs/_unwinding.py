"""Whether a file is being closed because its writer has failed.

`fsspec.open`, pandas, pyarrow, text wrappers and compressors all call a plain `close` on their way out,
so the file must find out for itself. That an exception is being handled is not enough to go by:
`except StopIteration: file.close()` ends a whole file.
"""

import dis
import errno
import os
import sys
import threading
from types import FrameType

_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_NEVER_GO_ON = ("JUMP_FORWARD", "JUMP_BACKWARD", "RAISE_VARARGS", "RETURN_")


def is_failure(error: object) -> bool:
    """`sys.exit(0)` is none."""
    return error is not None and not (isinstance(error, SystemExit) and not error.code)


def report_discard(failure: object, name: str | bytes) -> None:
    """A generator is closed in the same way whether its caller has finished or failed, and swallows the
    `GeneratorExit`. Without another error nobody would hear that the file is gone."""
    if isinstance(failure, GeneratorExit):
        reason = "discarded, since the generator that wrote it was closed before its end"
        raise OSError(errno.ECANCELED, reason, os.fsdecode(name))


def _passing() -> BaseException | None:
    """The exception that is on its way through a `with` block, a `finally` block, or an `except` block
    that ends by raising."""
    error = sys.exception()
    if error is None or not is_failure(error):
        return None
    # A traceback begins at the frame that the exception has got to.
    return None if error.__traceback__ and _ends_in(error.__traceback__.tb_frame) else error


def _fatal() -> object:
    """The exception that has ended the program, while it exits."""
    main = threading.main_thread()
    is_exiting = threading.current_thread() is main and not main.is_alive()
    return getattr(sys, "last_value", None) if is_exiting and not hasattr(sys, "ps1") else None


class Failures:
    """What had gone wrong before this was made does not count, so that an error handler can write a file."""

    def __init__(self) -> None:
        self._earlier = (None, sys.exception(), _fatal())

    def new(self) -> object:
        found = (it for it in (_passing(), _fatal()) if all(it is not old for old in self._earlier))
        return next(found, None)


def _ends_in(frame: FrameType) -> bool:
    """Follows the frame's code from where it stands, to see how it leaves its handler."""
    code = list(dis.get_instructions(frame.f_code))
    places = {it.offset: place for place, it in enumerate(code)}
    pending = [place for offset, place in places.items() if offset <= frame.f_lasti][-1:]
    seen, ends = set(), False
    while pending:
        if (place := pending.pop()) in seen or place == len(code):
            continue
        seen.add(place)
        step = code[place]
        if step.opname == "RERAISE":
            return False
        if step.opname == "POP_EXCEPT":
            ends = True
            continue
        if step.opcode in _JUMPS:
            pending.append(places[step.argval])
        if not step.opname.startswith(_NEVER_GO_ON):
            pending.append(place + 1)
    return ends
