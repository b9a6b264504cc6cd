"""A request past a size limit is refused before its memory is taken."""

import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.data import coding, stages
from examples.benchmarks.timing import peak_bytes
from tests.helpers import TOY, chances, dummies

ROWS, LEVELS = 12_000, 2_600
DENSE = 8 * ROWS * LEVELS  # the bytes of a column for each level


@pytest.fixture(scope="module")
def wide():
    rng, rows = np.random.default_rng(0), np.arange(ROWS)
    columns = {name: rng.normal(size=ROWS) for name in ("x", "dose", "y")}
    columns |= {name: rng.integers(0, 2, ROWS) for name in ("treat", "again")}
    return pd.DataFrame(columns | {"f": pd.Categorical(rows % LEVELS), "three": rows % 3})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda data: bl.balance(data, "dose", ["f"], estimand="ADRF"), f"{2 * LEVELS + 1:,} columns"),
        (lambda data: bl.balance_over_time(data, ["treat", "again"], [["f"], []]), f"{3 * LEVELS:,} columns"),
        (lambda data: bl.balance_over_time(data, ["treat", "again"], [["x"], ["f"]]), f"{4 * LEVELS + 3:,} columns"),
        (lambda data: bl.balance(data, "dose", ["x"], estimand="ADRF").balance_table(["f"]), "5,201 columns"),
        (lambda data: bl.balance(data, "treat", ["f"], bl.DCB(degree=2), outcome="y"), "degree=2 on 2,600 terms"),
        (lambda data: bl.balance(data, "treat", ["f"], bl.Energy(rank=5001)), "of at most 5,000"),
        (lambda data: bl.balance(data, "three", ["x"], bl.Energy(rank=4000), estimand="ATE"), "of at most 3,333"),
        (lambda data: bl.balance(data, "three", ["x"], bl.KDB(rank=4000), estimand="ATE"), "of at most 3,333"),
    ],
    ids=["dose", "first period", "later period", "table", "degree", "rank", "Energy's arms", "KDB's arms"],
)
def test_a_limit_is_checked_first(wide, ask, message):
    def refused():
        with pytest.raises(bl.DataError, match=message):
            ask(wide)

    assert peak_bytes(refused) < DENSE / 10


def test_the_model_of_being_seen_keeps_a_factors_codes(people, monkeypatch):
    monkeypatch.setattr(coding, "LEAST_CELLS", 0)
    fit = bl.balance(people, "treat", TOY, bl.IPW(), observed="seen")
    assert stages.of_being_seen(fit.internals.study, 0).sample.levels is not None
    controls = people[people.treat == 0]
    expected = chances(controls.seen, dummies(controls))[controls.seen]
    np.testing.assert_allclose(fit.model.observed[controls.index][controls.seen], expected, rtol=1e-6)
