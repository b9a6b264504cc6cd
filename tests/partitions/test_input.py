"""Partitions are checked as a frame in memory is, wherever the fault lies."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.data import profile
from tests.helpers import TOY
from tests.partitions.comparing import assert_same_estimate, assert_same_fit, balanced, heard, named, parted, study


def at(column, rows, value):
    """A change to some cells, by position."""
    return lambda data: data.assign(**{column: data[column].mask(np.isin(np.arange(len(data)), rows), value)})


def both(*changes):
    return lambda data: changes[1](changes[0](data))


def as_column(**given):
    return lambda data: data.assign(**given)


def blank_rows(data):
    return data.mask(np.isin(np.arange(len(data)), [7, 499])[:, None] & np.ones(data.shape, dtype=bool))


GAPS = both(at("a", [3, 60, 400, 401], np.nan), at("group", [60, 300], None))
FAULTS = {
    "gaps": (GAPS, {}),
    "infinite": (at("a", [499], np.inf), {}),
    "all missing": (as_column(a=np.nan), {"missing": "indicator"}),
    "no arm": (at("treat", [1, 2, 3, 70, 71, 480, 490], np.nan), {}),
    "one arm": (as_column(treat=0), {}),
    "an arm is dropped": (lambda data: data.assign(a=data.a.where(data.treat == 0)), {"missing": "drop"}),
    "a named arm is dropped": (
        lambda data: data.assign(treat=data.group, group=data.b % 2, a=data.a.where(data.group != "west")),
        {"missing": "drop", "estimand": "ATE"},
    ),
    "labels": (as_column(treat=lambda data: data.treat.map({0: "usual", 1: "drug"})), {}),
    "a mark for no arm": (
        both(as_column(treat=lambda data: data.treat.map({0: "no", 1: "yes"})), at("treat", [9], ".")),
        {},
    ),
    "no arm and gaps": (both(GAPS, at("treat", [1, 490], np.nan)), {}),
    "a dose": (as_column(treat=lambda data: data.z), {}),
    "negative weights": (at("s", [5, 450], -1), {"sample_weights": "s"}),
    "no weight": (as_column(s=0), {"sample_weights": "s"}),
    "weights as text": (as_column(s="1,5"), {"sample_weights": "s"}),
    "no such weights": (as_column(), {"sample_weights": "ss"}),
    "case": (both(as_column(group=lambda data: ["west"] * 275 + ["north"] * 225), at("group", [499], "West")), {}),
    "numbers as text": (as_column(a=lambda data: data.a.astype(str)), {}),
    "dates": (as_column(a=lambda data: pd.to_datetime(data.b, unit="D")), {}),
    "a counter": (as_column(b=np.arange(500)[::-1]), {}),
    "an identifier": (as_column(group=[f"p{k}x" for k in range(500)]), {}),
    "no such column": (lambda data: data.rename(columns={"a": "A"}), {}),
    "constants": (as_column(a=1, b=2, flag=0, group="x"), {}),
    "no rows": (lambda data: data.iloc[:0], {}),
    "a tolerance's name": (as_column(), {"method": bl.Entropy({"aa": 0.1})}),
    "perfect prediction": (as_column(flag=lambda data: data.treat), {"method": bl.IPW()}),
    "prediction by two": (as_column(a=lambda data: data.treat * 3 - data.b + data.z / 50), {"method": bl.IPW()}),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_gets_the_error_of_memory(name):
    change, options = FAULTS[name]
    data = change(study())
    with pytest.raises(bl.BalancingError) as theirs:
        balanced(**options)(data)
    with pytest.raises(type(theirs.value)) as ours:
        balanced(**options)(parted(data))
    if name == "prediction by two":  # memory goes on to find which columns can be spared
        assert {"a", "b"} == set(theirs.value.covariates) <= set(ours.value.covariates)
    else:
        assert str(ours.value) == str(theirs.value)


UNTIDY = {
    "dropped": (GAPS, {"missing": "drop"}),
    "filled": (GAPS, {"missing": "indicator", "sample_weights": "s", "method": bl.Entropy(0.2)}),
    "a partition of gaps": (at("a", range(50), np.nan), {"missing": "drop", "estimand": "ATE"}),
    "weightless": (both(at("s", range(60), 0), at("a", [5], np.nan)), {"sample_weights": "s"}),
    "tiny weights": (at("s", range(100), 5.4e-79), {"sample_weights": "s", "method": bl.Stable()}),
    "codes for no answer": (both(at("b", [1, 2, 3], 999), at("y", [4, 5], -999)), {}),
    "yes and no": (as_column(treat=lambda data: np.where(data.treat, ["Yes"] * 275 + ["YES"] * 225, "no")), {}),
    "blank rows": (blank_rows, {}),
    "spaces": (both(at("group", [499], " west "), at("group", [0], "north\u00a0")), {}),
    "constant": (as_column(flag=1), {}),
    "constant in each partition": (as_column(flag=[0] * 275 + [1] * 225), {}),
    "a rare flag": (as_column(flag=lambda data: 1 * (data.z > 52)), {"covariates": "a + flag + I(flag * a)"}),
    "digits in one partition": (as_column(group=["1"] * 50 + ["x", "y", "z"] * 150), {}),
    "a repeated identifier": (as_column(site_id=np.arange(500) % 275), {"covariates": ["a", "site_id"]}),
    "nullable": (lambda data: data.convert_dtypes(), {}),
    "arrow": (lambda data: data.convert_dtypes(dtype_backend="pyarrow"), {}),
    "ordered": (as_column(group=lambda data: pd.Categorical(data.group, ["west", "east", "north", "south"], True)), {}),
    "labels": (as_column(treat=lambda data: data.treat.map({0: "no", 1: "yes"})), {"treated": "no"}),
    "booleans": (as_column(treat=lambda data: data.treat == 1, flag=lambda data: data.flag == 1), {}),
    "levels from code": (as_column(), {"covariates": "np.log(b) + C(b // 30) + I(group == 'west')"}),
    "dates in code": (
        as_column(day=lambda data: pd.to_datetime(data.z * 99, unit="D")),
        {"covariates": "a + I(day.dt.month)"},
    ),
    "a text index": (lambda data: data.set_axis([f"r{k}" for k in range(500)]), {}),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_partitions_give_the_fit_of_memory(name):
    change, options = UNTIDY[name]
    before = (data := change(study())).copy()
    assert_same_fit(balanced(**options), data, table=name == "filled")
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_gaps_in_a_sample_and_in_its_population(missing):
    data, people = GAPS(study()), at("a", [1, 2, 3], np.nan)(study(600, seed=2))
    options = {"method": bl.Entropy(0.1), "missing": missing, "target_weights": "s"}
    assert_same_fit(lambda data: bl.reweight(data, people, TOY, **options), data)
    figures = {"a": 0.2, "group": {"north": 0.3, "south": 0.7}}
    assert_same_fit(lambda data: bl.reweight(data, figures, missing=missing, unlisted="zero"), data)


def test_categories_that_differ_between_partitions():
    data = study().sort_values("group")
    ours = balanced()(
        parted(data).map_partitions(lambda rows: rows.astype({"group": "category"}), clear_divisions=True)
    )
    assert_same_estimate(lambda: ours.effect("y"), lambda: balanced()(data).effect("y"))


def test_a_column_with_more_levels_than_a_profile_holds(monkeypatch):
    monkeypatch.setattr(profile, "MAX_LEVELS", 20)
    data = study().assign(name=[f"p{k}x" for k in range(500)])
    with pytest.raises(bl.DataError, match="'name' looks like an identifier: it has 500 distinct values in 500 rows"):
        balanced(covariates=["a", "name"])(parted(data))
    with pytest.raises(bl.DataError, match="'z' has 500 distinct values"):
        bl.balance(parted(data), "z", ["a"])


def test_series_stand_for_columns_and_weights_go_back_into_the_frame(tmp_path):
    data = study().reset_index(drop=True)
    dd.from_pandas(data, npartitions=4).to_parquet(tmp_path, write_index=False)  # each file's index begins at 0
    spread, theirs = dd.read_parquet(tmp_path), balanced(sample_weights=2 * data.s)(data)
    ours = balanced(sample_weights=2 * spread.s)(spread)
    assert_same_estimate(lambda: ours.effect(spread.y > 6), lambda: theirs.effect(data.y > 6))
    whole = spread.assign(w=ours.weights)
    assert (ours.weights.npartitions, ours.weights.divisions) == (4, spread.divisions)
    np.testing.assert_allclose(whole.compute()[["y", "w"]], np.column_stack([data.y, theirs.weights]), atol=1e-7)
    assert (whole.w * spread.y).sum().compute() == pytest.approx(theirs.weights @ data.y)
    np.testing.assert_allclose(ours.weights.partitions[2].compute(), theirs.weights[250:375], atol=1e-7)


@pytest.mark.parametrize("columns", [None, [*TOY, "treat", "y"]])
def test_weights_stay_aligned_where_dask_would_merge_small_files(tmp_path, columns):
    data = study(800).reset_index(drop=True)
    dd.from_pandas(data, npartitions=8).to_parquet(tmp_path, write_index=False)
    spread = dd.read_parquet(tmp_path, columns=columns)
    ours, theirs = (balanced(sample_weights=frame.b / 50)(frame).weights for frame in (spread, data))
    plain, expected = balanced()(spread).weights, balanced()(data).weights
    assert (plain * spread.y).sum().compute() == pytest.approx(expected @ data.y)
    assert ours[spread.flag == 1].sum().compute() == pytest.approx(theirs[data.flag == 1].sum())
    np.testing.assert_allclose(spread.assign(w=plain)[["y", "w"]].compute(), np.column_stack([data.y, expected]))


def test_a_later_edit_does_not_reach_the_fit():
    spread = parted(study())
    fit = balanced()(spread)
    before = fit.effect("y")
    spread["y"] = 0
    assert fit.effect("y") == before


@pytest.mark.parametrize(
    "question",
    [
        lambda fit: fit.effect("gappy"),
        lambda fit: fit.effect("a"),
        lambda fit: fit.effect("text"),
        lambda fit: fit.effect("y", scale="ratio"),
        lambda fit: fit.effect("y", contrast=(1, 2)),
        lambda fit: fit.effect("y", level=2),
        lambda fit: fit.effect("yy"),
        lambda fit: fit.mean("y"),
    ],
)
def test_a_bad_question_gets_the_error_of_memory(question):
    data = at("gappy", [2, 300], np.nan)(study().assign(gappy=1.0, text="some"))
    messages = []
    for frame in (data, parted(data)):
        with pytest.raises(bl.DataError) as caught:
            question(balanced()(frame))
        messages.append(str(caught.value).split(". ")[0])
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (as_column(a=lambda data: data.a + 9 * data.treat), {}),
        (at("group", [0, 300], "east"), {"estimand": "ATE"}),
        (at("group", [0, 300], "east"), {"estimand": "ATC", "method": bl.Calibration("linear")}),
        (as_column(), {"constraints": [bl.MaxWeight(1.1)]}),
        (as_column(), {"constraints": [bl.MaxWeight(0.9)]}),
        (as_column(), {"constraints": [lambda arm: [arm.mean("z") == z for z in (50.1, 50.10001)]]}),
        (as_column(b=lambda data: data.a + data.treat / 2 + data.s / 10), {}),
        (as_column(b=lambda data: data.a + data.treat * (data.s - 1)), {"method": bl.CBPS()}),
    ],
)
def test_no_weights_exist(change, options):
    data = change(study().assign(treat=lambda data: data.treat.mask(np.isin(np.arange(500), [0, 300]), 0)))
    causes = []
    for frame in data, parted(data):
        with pytest.raises(bl.InfeasibleError) as caught:
            balanced(**options)(frame)
        causes.append(re.split("The smallest tolerance|The arms' means come|Use a method", str(caught.value))[0])
    assert causes[0] == causes[1]


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=named)
def test_weights_that_are_not_verified_are_not_returned(method):
    with pytest.raises(bl.SolveError, match="NEWTON ended with status 'user_limit'"):
        balanced(method, solver_options={"max_iter": 1})(parted(study()))
    with pytest.raises(bl.SolveError, match="status 'optimal' and a worst gap of .* Leave solver_options out"):
        balanced(solver_options={"tol": 0.05})(parted(study()))


def test_an_arm_of_one_row():
    data = study().assign(treat=1 * (np.arange(500) == 301))
    _, theirs = assert_same_fit(balanced(covariates=["a", "b"]), data)
    assert "Arm 1 has 1 row" in heard(lambda: theirs.effect("y"))[1][0]
