"""Another process, which runs Python statements as a test hands them over."""

import ast
import subprocess
import sys

INTERPRETER = """
import errno, fcntl, mmap, os, sqlite3, subprocess, sys
for line in sys.stdin:
    *statements, last = eval(line).split("; ")
    try:
        exec("; ".join(statements))
        result = eval(last)
    except OSError as error:
        result = errno.errorcode[error.errno]
    except sqlite3.Error as error:
        result = str(error)
    print(repr(result), flush=True)
"""


class Program:
    """It is started through `wrapper`, and works in `folder`."""

    def __init__(self, folder, *wrapper):
        command = [*wrapper, sys.executable, "-c", INTERPRETER]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, cwd=folder, text=True, **pipes)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stdin.close()
        # This also waits for an interpreter whose parent has ended.
        self.process.stdout.read()
        self.process.stdout.close()
        self.process.wait()

    def begin(self, code):
        print(repr(code), file=self.process.stdin, flush=True)

    def result(self):
        """The value of the last statement, or the name of the error."""
        return ast.literal_eval(self.process.stdout.readline())

    def __call__(self, code):
        self.begin(code)
        return self.result()

    def run(self, code):
        assert self(f"{code}; 'done'") == "done"
