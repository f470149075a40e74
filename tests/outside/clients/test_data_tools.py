"""pandas, pyarrow and Dask, by `gfs://` URL."""

import json
import os
import subprocess

import dask.bag
import dask.dataframe
import pandas
import pyarrow
import pyarrow.csv
import pyarrow.parquet
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

from cluster import CHUNK
from support import GFS

ROWS = 120_000
FRAME = pandas.DataFrame(
    {
        "n": range(ROWS),
        "text": [f"é{n * 7919}" for n in range(ROWS)],
        "day": ["a", "b", "c"] * (ROWS // 3),
    }
)


def tidy(frame):
    return frame.astype({"day": "str"}).sort_values("n", ignore_index=True)


def test_pandas_writes_and_reads_csv_and_partitioned_parquet(cluster, client, home, url):
    FRAME.to_csv(f"{url}/rows.csv", index=False)
    assert cluster.run("cat", f"{home}/rows.csv") == FRAME.to_csv(index=False).encode()
    assert_frame_equal(pandas.read_csv(f"{url}/rows.csv"), FRAME)
    FRAME.to_parquet(f"{url}/rows", partition_cols=["day"])
    assert [it.name for it in client.scandir(f"{home}/rows")] == ["day=a", "day=b", "day=c"]
    assert_frame_equal(tidy(pandas.read_parquet(f"{url}/rows")), FRAME)
    assert len(pandas.read_parquet(f"{url}/rows", filters=[("day", "=", "b")])) == ROWS // 3


def test_pyarrow_writes_and_reads_csv_and_partitioned_parquet(cluster, home, monkeypatch):
    monkeypatch.setenv("GFS_CONFIG", str(cluster.config_path))
    table, url = pyarrow.Table.from_pandas(FRAME), f"fsspec+gfs://{home}"
    system, path = pyarrow.fs.FileSystem.from_uri(f"{url}/rows.csv")
    with system.open_output_stream(path) as stream:
        pyarrow.csv.write_csv(table, stream)
    assert_frame_equal(pyarrow.csv.read_csv(system.open_input_stream(path)).to_pandas(), FRAME)
    pyarrow.parquet.write_to_dataset(table, f"{url}/rows", partition_cols=["day"])
    assert_frame_equal(tidy(pyarrow.parquet.read_table(f"{url}/rows").to_pandas()), FRAME)


def test_dask_counts_each_record_of_sixteen_appenders_once(cluster, client, home, url, tmp_path):
    expected, appenders = [], []
    for who in range(16):
        records = [{"who": who, "n": n, "pad": "x" * (n % 200)} for n in range(2000)]
        expected += [(who, it["n"]) for it in records]
        (source := tmp_path / str(who)).write_text("".join(json.dumps(it) + "\n" for it in records))
        with source.open() as lines:
            command = [GFS, "append", f"{home}/log.jsonl"]
            appenders.append(subprocess.Popen(command, stdin=lines, env=cluster.env))
    assert [it.wait() for it in appenders] == [0] * 16
    # One more keeps the last chunk open, so that the master's size is only a lower bound.
    with client.open(f"{home}/log.jsonl", "ab") as log:
        log.append(b'{"who": 16, "n": 0, "pad": ""}\n')
        expected.append((16, 0))
        assert log.size() > 3 * CHUNK
        workers = {"n_workers": 3, "threads_per_worker": 2, "processes": True}
        with (
            LocalCluster(**workers, host="127.0.0.1", dashboard_address=None) as pool,
            Client(pool),
        ):
            lines = dask.bag.read_text(f"{url}/*.jsonl", blocksize=100_000)
            found = lines.map(lambda line: (json.loads(line), os.getpid())).compute()
            frame = dask.dataframe.read_json(f"{url}/log.jsonl", lines=True, blocksize=500_000)
            assert len(frame) == len(expected)
    assert sorted((it["who"], it["n"]) for it, _ in found) == expected
    assert len({pid for _, pid in found} - {os.getpid()}) > 1
