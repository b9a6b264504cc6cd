"""The replications' runner, and the page that reports their results."""

import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAPERS = ROOT / "examples" / "papers"
CELL = {"treatment": "logit", "n": 1000, "p": 50, "effect": 1}  # whose published RMSE is 0.116


@pytest.fixture
def replication(monkeypatch):
    monkeypatch.syspath_prepend(PAPERS)
    return importlib.import_module("replication")


def test_a_stopped_run_is_resumed(replication, tmp_path):
    calls = []

    def simulation(seed, **_):
        if seed == 3 and 3 not in calls and not calls.append(seed):
            raise KeyboardInterrupt
        calls.append(seed)
        return {"D2VD, a form": {"error": seed if seed else np.nan}}

    def run(*options):
        arguments = replication.parser("").parse_args(["--output", str(tmp_path), "--workers", "1", *options])
        return replication.Replication("d2vd", arguments).run([replication.Job(simulation, CELL, 5)], 50)

    with pytest.raises(KeyboardInterrupt):
        run()
    with (tmp_path / "draws" / "d2vd.jsonl").open("a") as log:
        log.write('\n["a line that was cut sh')
    results = run().set_index("statistic")
    assert calls == [0, 1, 2, 3, 3, 4]
    assert results.loc["rmse", ["ours", "draws", "failed", "paper"]].tolist() == pytest.approx([7.5**0.5, 4, 1, 0.116])
    assert results.loc["bias", ["ours", "mc_error"]].tolist() == pytest.approx([2.5, (5 / 3) ** 0.5 / 2])
    run()
    run("--restart", "--draws", "3")
    assert calls[6:] == [0, 1, 2]


def test_verdicts_allow_for_both_monte_carlo_errors(replication):
    """With as many draws as the paper, its relative error is ours: 5%."""
    ours = np.array([0.85, 0.88, 1.14, 1.17, np.nan])
    table = pd.DataFrame({"statistic": "rmse", "ours": ours, "mc_error": ours / 20, "draws": 200, "paper": 1.0})
    assert replication.verdicts(table, 200).tolist() == ["ahead", "level", "level", "behind", "no weights"]


def test_the_page_has_the_counts_of_the_result_files():
    results = pd.concat(pd.read_csv(PAPERS / f"{name}.csv") for name in ("dcb", "kdb", "nawt", "d2vd"))
    counts = pd.crosstab(results["method"].to_numpy(), results["verdict"].to_numpy())[["ahead", "level", "behind"]]
    page = (ROOT / "docs" / "replication.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| ([^|]+) \| `[^|]+ \| (\d+) \| (\d+) \| (\d+) \|$", page, re.MULTILINE)
    assert len(rows) >= 10
    for method, *numbers in rows:
        assert counts.loc[method].tolist() == list(map(int, numbers)), method
