"""The Python side of `gfs-bench python`. It is given one MiB, and then a line for each file."""

import sys

import gfs

MIB = 1 << 20
unit = sys.stdin.buffer.read(MIB)
block = unit * 4
with gfs.Client() as client:
    print("ready", flush=True)
    for line in sys.stdin.buffer:
        verb, path, blocks = line.split()
        with client.open(path, "xb" if verb == b"write" else "rb") as file:
            for _ in range(int(blocks)):
                if verb == b"write":
                    file.write(block)
                elif file.read(len(block)) != block:
                    sys.exit("what was read is not what was written")
        print("ready", flush=True)
