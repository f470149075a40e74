"""A user who keeps writing and reading, and stops at the first error."""

from support import eventually

SCRIPT = r"""
export GFS_CONFIG=~/alice.toml
rm -f stop; : >rounds
(
    count=0
    while [ ! -e stop ]; do echo "line $((count += 1))"; sleep 0.02; done
    echo $count >appended
) | gfs append /alice/log &
while [ ! -e stop ]; do
    head -c 2000000 /dev/urandom >data
    gfs put data /alice/new
    gfs cat /alice/new | cmp - data
    gfs rm --purge /alice/new
    gfs cat /alice/numbers | cmp - <(seq 100000)
    echo >>rounds
    sleep 0.2
done
wait $!
gfs cat /alice/log | cmp - <(seq -f 'line %.0f' "$(<appended)")
gfs rm --purge /alice/log
"""


class Load:
    def __init__(self, lab):
        self.home = lab.home()
        (self.home / "rounds").unlink(missing_ok=True)
        self.process = lab.spawn(SCRIPT)

    def rounds(self):
        assert self.process.poll() is None, self.stop()
        rounds = self.home / "rounds"
        return rounds.stat().st_size if rounds.exists() else 0

    def await_progress(self):
        wanted = self.rounds() + 2
        eventually("the client gets on", lambda: self.rounds() >= wanted)

    def stop(self):
        (self.home / "stop").touch()
        return self.process.communicate()[0]

    def __enter__(self):
        self.await_progress()
        return self

    def __exit__(self, failure, *_):
        if failure is None:
            self.await_progress()
        output = self.stop()
        assert (self.process.returncode, output) == (0, "")
