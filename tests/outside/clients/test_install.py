"""The package, installed as users do, into a folder of its own."""

import shutil
import subprocess
import sys

import pytest

from support import ROOT

JOB = """
import fsspec, gfs, sys
assert gfs.__file__.startswith(sys.argv[1])
with fsspec.open(sys.argv[2], "wb") as file:
    file.write(b"installed" * 9999)
"""


def pip(*words):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *words], check=True)


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_it_installs_and_writes_a_file(cluster, client, home, tmp_path, source):
    if source == "wheel":
        pip("wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT / "tools/python")
        [wanted] = tmp_path.glob("gfs_client-*-py3-none-any.whl")
    elif source == "sdist":
        build = [sys.executable, "-m", "build", "--sdist", "--outdir", tmp_path]
        subprocess.run([*build, ROOT / "tools/python"], check=True)
        [wanted] = tmp_path.glob("gfs_client-*.tar.gz")
    else:
        for part in ["schema", "tools/python"]:
            shutil.copytree(ROOT / part, tmp_path / "clone" / part, symlinks=True)
        git = ["git", "-C", tmp_path / "clone", "-c", "user.name=test", "-c", "user.email="]
        for words in ["init -q", "add .", "commit -qm test"]:
            subprocess.run([*git, *words.split()], check=True)
        wanted = f"git+file://{tmp_path}/clone#subdirectory=tools/python"
    pip("install", "--no-deps", "--target", site := tmp_path / "site", wanted)
    assert (site / "gfs/py.typed").exists()
    subprocess.run(
        [sys.executable, "-c", JOB, site, f"gfs://{home}/a"], cwd=site, env=cluster.env, check=True
    )
    assert client.get(f"{home}/a") == b"installed" * 9999
