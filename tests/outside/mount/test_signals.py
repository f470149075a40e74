"""Signals to the mount's users, and to the mount as it starts and serves."""

import contextlib
import os
import re
import select
import signal
import subprocess
from pathlib import Path

import pytest

from cluster import has_ended
from mount.mounting import open_folder, shell, stopped
from mount.program import Program
from support import GFS, ROOT, eventually

# Far less than the deadline of a call.
PROMPTLY = 15
# Each has a file open before the outage, and so has to close that as it dies.
CALLS = [
    "os.stat('file')",
    "os.statvfs('.')",
    "os.listdir('.')",
    "os.mkdir('new')",
    "os.listxattr(file)",
    "os.fchmod(file, 0o600)",
    "os.read(file, 9)",
    "os.write(file, b'a')",
    "os.ftruncate(file, 1)",
    "fcntl.flock(file, fcntl.LOCK_EX)",
]
# Makes the kernel seem to refuse the notification that raises a size, before it has done so.
DEAF_KERNEL = """
#include <errno.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>
ssize_t writev(int fd, const struct iovec *parts, int count) {
    if (count != 2 || parts[1].iov_base || !parts[1].iov_len) return syscall(SYS_writev, fd, parts, count);
    errno = EFAULT;
    return -1;
}
"""
STOP_AFTER_MOUNTING = """
#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>
int mount(const char *source, const char *point, const char *kind, unsigned long flags, const void *data) {
    int result = syscall(SYS_mount, source, point, kind, flags, data);
    raise(SIGSTOP);
    return result;
}
"""


def library(source, folder):
    command = ["cc", "-shared", "-fPIC", "-o", folder / "shim.so", "-xc", "-"]
    subprocess.run(command, input=source, text=True, check=True)
    return str(folder / "shim.so")


def await_request(process):
    wait_place = Path(f"/proc/{process.pid}/wchan")
    eventually("it waits for the mount", lambda: re.match("request|folio", wait_place.read_text()))


def is_mounted(folder):
    return f" {folder} " in Path("/proc/self/mountinfo").read_text()


@contextlib.contextmanager
def starting(cluster, *wrapper, **variables):
    """A mount that may fail or be killed."""
    with open_folder() as folder:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command, env = [*wrapper, GFS, "mount", folder], {**cluster.env, **variables}
        with subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, **pipes) as process:
            try:
                yield folder, process
            finally:
                process.kill()
                subprocess.run(["umount", "--force", "--lazy", "--quiet", folder])


def test_a_signal_that_is_handled_does_not_fail_a_call_that_waits(cluster, one):
    (one / "file").touch()
    # The signal rings for two seconds, and Perl does not try again by itself.
    script = """
        use Time::HiRes qw(ualarm); $SIG{ALRM} = sub {}; ualarm(50_000, 50_000);
        stat "$ARGV[0]/file" or die $!; ualarm(0)"""
    with stopped(cluster, cluster.config.masters):
        asker = subprocess.Popen(["perl", "-e", script, one.path])
        await_request(asker)
        with pytest.raises(subprocess.TimeoutExpired):
            asker.wait(timeout=2)
    assert asker.wait() == 0


@pytest.mark.parametrize("fatal", [signal.SIGKILL, signal.SIGTERM])
def test_a_fatal_signal_ends_any_call_in_an_outage(cluster, one, fatal):
    with contextlib.ExitStack() as stack:
        programs = {call: stack.enter_context(Program(one.path)) for call in CALLS}
        for number, program in enumerate(programs.values()):
            # The kernel itself makes callers wait for each other within one file or directory.
            program.run(f"os.mkdir('{number}'); os.chdir('{number}')")
            (one / f"{number}/file").write_bytes(b"text")
            program.run("file = os.open('file', os.O_RDWR)")
            program.run("import signal; signal.signal(signal.SIGUSR1, lambda *_: None)")
        with stopped(cluster, cluster.config.masters):
            for call, program in programs.items():
                program.begin(call)
                await_request(program.process)
                # The kernel tells the mount only of the first signal.
                program.process.send_signal(signal.SIGUSR1)
                program.process.send_signal(fatal)
            assert {it.process.wait(PROMPTLY) for it in programs.values()} == {-fatal}
    subprocess.run(["flock", "--timeout", "120", one / "9/file", "true"], check=True)


def test_an_inherited_descriptor_is_described_below_a_closed_directory(one):
    shell("mkdir -m 700 closed; mkdir closed/folder; echo text >closed/file", one.path)
    as_other = "setpriv --reuid 1000 --regid 1000 --clear-groups stat --cached=never -c %F:%a -"
    found = shell(
        f"chmod 755 closed/*; {as_other} <closed/file; {as_other} <closed/folder", one.path
    )
    assert found == "regular file:755\ndirectory:755\n"
    shell("! stat closed/file", one.path, user=1000)


def test_a_mount_that_is_killed_as_it_starts_ends(cluster):
    for _ in range(10):
        with starting(cluster) as (folder, process):
            while not is_mounted(folder):
                assert process.poll() is None
            process.kill()
            eventually("it has ended", lambda: has_ended(process.pid), patience=PROMPTLY)


def test_a_mount_that_starts_into_an_outage_can_be_killed(cluster, tmp_path):
    with starting(cluster, LD_PRELOAD=library(STOP_AFTER_MOUNTING, tmp_path)) as (_, process):
        os.waitpid(process.pid, os.WUNTRACED)
        with stopped(cluster, cluster.config.masters):
            process.send_signal(signal.SIGCONT)
            # It serves by then, unless it waits for a request of its own.
            select.select([process.stdout], [], [], PROMPTLY)
            process.kill()
            eventually("it has ended", lambda: has_ended(process.pid), patience=PROMPTLY)


def test_a_dead_mount_is_named_with_its_cure(cluster):
    with starting(cluster) as (folder, process):
        assert process.stdout.readline().startswith(b"mounted at")
        process.kill()
        process.wait()
        second = subprocess.run([GFS, "mount", folder], env=cluster.env, capture_output=True)
        assert second.returncode == 1
        subprocess.run(second.stderr.split(b"`")[1].split(), check=True)
        assert not is_mounted(folder)


@pytest.mark.parametrize("wrapper", [["nohup"], ["env", "--default-signal=HUP"]])
def test_a_hangup_ends_a_mount_unless_it_is_ignored(cluster, wrapper):
    with starting(cluster, *wrapper) as (folder, process):
        assert process.stdout.readline().startswith(b"mounted at")
        ignored = re.search(r"SigIgn:\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())
        process.send_signal(signal.SIGHUP)
        if wrapper == ["nohup"]:
            assert int(ignored[1], 16) >> (signal.SIGHUP - 1) & 1
            assert os.statvfs(folder).f_blocks > 0
            process.terminate()
        assert process.wait() == 0 and not is_mounted(folder)


def test_the_helper_stays_in_its_process_group_until_it_has_mounted(cluster, tmp_path):
    """An automounter makes all others wait at the mount point, and itself waits for the helper."""
    (tmp_path / "gfs").write_text(
        f'#!/bin/sh\necho $$ $(ps -o pgid= $$) >{tmp_path}/began\nexec {GFS} "$@"\n'
    )
    (tmp_path / "gfs").chmod(0o755)
    helper = (ROOT / "tools/deploy/mount.gfs").read_text().replace("PATH=/", f"PATH={tmp_path}:/")
    with open_folder() as folder:
        subprocess.run(["bash", "-c", helper, "-", cluster.config_path, folder], check=True)
        try:
            pid, group = map(int, (tmp_path / "began").read_text().split())
            assert (group, os.getsid(pid)) == (os.getpgrp(), pid)
        finally:
            subprocess.run(["umount", folder], check=True)


def test_a_kernel_that_cannot_raise_a_size_is_refused(cluster, tmp_path):
    with starting(cluster, LD_PRELOAD=library(DEAF_KERNEL, tmp_path)) as (folder, process):
        assert b"this kernel does not let a FUSE server raise" in process.stdout.readline()
        assert process.wait() == 1 and not is_mounted(folder)
