"""The example alerts fire when they should, by Prometheus's own evaluation of made-up series."""

import json
import subprocess

import pytest

from support import ROOT

CORRUPT = 'gfs_requests_total{op="read",outcome="corrupt"}'
DAMAGED = "gfs_damaged_replicas_total"
AVAILABLE, NEEDED = "gfs_master_disk_available_bytes", "gfs_master_disk_needed_bytes"


# A series has one sample a minute, and `_` is a minute without one.
@pytest.mark.parametrize(
    ("alert", "series", "fires"),
    [
        ("GfsCorruptReads", {CORRUPT: "0x110 1x10"}, True),
        ("GfsCorruptReads", {CORRUPT: "_x110 1x10"}, True),
        ("GfsCorruptReads", {CORRUPT: "0x120"}, False),
        ("GfsCorruptReads", {CORRUPT: "1x40 _x30 1x50"}, False),
        ("GfsReplicasDamaged", {DAMAGED: "0x110 1x10"}, True),
        ("GfsReplicasDamaged", {DAMAGED: "_x110 1x10"}, True),
        ("GfsReplicasDamaged", {DAMAGED: "1x120"}, False),
        ("GfsMasterDiskLow", {AVAILABLE: "150x120", NEEDED: "100x120"}, True),
        ("GfsMasterDiskLow", {AVAILABLE: "250x120", NEEDED: "100x120"}, False),
        ("GfsServerUnwell", {"gfs_server_healthy": "1x110 0x10"}, True),
    ],
)
def test_an_alert_fires_only_for_its_fault(tmp_path, alert, series, fires):
    check = {
        "expr": f'count(ALERTS{{alertname="{alert}",alertstate="firing"}})',
        "eval_time": "120m",
        "exp_samples": [{"labels": "{}", "value": 1}] if fires else [],
    }
    test = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [check],
    }
    plan = tmp_path / "test.yml"
    rules = str(ROOT / "tools/deploy/alerts.yml")
    plan.write_text(json.dumps({"rule_files": [rules], "tests": [test]}))
    subprocess.run(["promtool", "test", "rules", plan], check=True)
