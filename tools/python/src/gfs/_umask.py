"""The bits that the process keeps out of the modes of new files."""

import contextlib
import os
import re


def umask() -> int:
    with contextlib.suppress(OSError), open("/proc/self/status", "rb", buffering=0) as status:
        if found := re.search(rb"\nUmask:\s*(\d+)", status.read(512)):
            return int(found[1], 8)
    # Elsewhere it can be read only by setting it. What another thread makes meanwhile is private.
    mask = os.umask(0o077)
    os.umask(mask)
    return mask
