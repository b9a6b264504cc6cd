"""`predict` gives the fit's own rows their weights, and other rows those that the method's formula gives."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression

import balancing as bl
from tests.helpers import (
    DESIGNS,
    METHODS,
    PANEL,
    TOY,
    assert_same_weights,
    cohort,
    dummies,
    fit_with,
    panel,
    poll,
    quietly,
    toy,
)

MORE = {
    "Tilting": bl.Tilting(0.02),
    "linear": bl.Calibration("linear"),
    "inf": bl.Direct("inf"),
    "kdps": bl.KDB.kdps(),
    "DCB2": bl.DCB(degree=2),
    "ARB2": bl.ARB(degree=2),
    "clip": bl.IPW(penalty=0.01, clip=0.3),
    "learner": bl.IPW(model=LogisticRegression()),
}


def untidy(n=400, seed=0):
    data = cohort(n, seed)
    data.loc[data.index[::7], "a"] = np.nan
    data.loc[data.index[::11], "group"] = None
    return data.set_axis([f"row {number % 300}" for number in range(n)])


def assert_own_weights(fit, data, seed=0):
    """In another order, and in batches of which one is a single row and one is empty."""
    order = np.random.default_rng(seed).permutation(len(data))
    found = pd.concat([fit.predict(data.iloc[some]) for some in np.split(order, [1, 1, 40])])
    assert found.index.equals(data.index[order])
    np.testing.assert_allclose(found, fit.weights.iloc[order], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", [*METHODS, *MORE])
@pytest.mark.parametrize(("estimand", "missing"), [("ATT", "indicator"), ("ATE", "drop")])
def test_own_rows_get_their_weights(name, estimand, missing):
    data, options = untidy(), {} if name == "D2VD" else {"estimand": estimand}
    with quietly():
        formula = "center(a) + np.log(b) + C(flag) + group"
        fit = fit_with((METHODS | MORE)[name], data, formula, missing=missing, sample_weights="s", **options)
    assert_own_weights(fit, data)


def with_lone_levels():
    data = cohort()
    for arm, level in enumerate(["controls' own", "treated's own"]):
        data.loc[data.index[data.treat == arm][:12], "group"] = level
    return data.assign(count=np.arange(len(data)) % 4, third=toy(600, arms=3).treat)


CALLS = {
    "trim": {"overlap": "trim"},
    "trim all, by": {"overlap": "trim", "estimand": "ATE", "by": "flag"},
    "AO": {"estimand": "AO", "overlap": "trim", "sample_weights": "s"},
    "observed": {"covariates": ["a", "b"], "observed": "seen", "by": ["flag"], "sample_weights": "s"},
    "frequencies": {"covariates": ["a", "b"], "frequency_weights": "count", "sample_weights": "s", "estimand": "ATC"},
    "three arms": {"covariates": ["a", "b"], "treatment": "third", "estimand": "ATE"},
    "target": {"covariates": ["a", "b"], "target": toy(300, 1), "target_weights": 1 + np.arange(300) % 3},
}


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Calibration("empirical_likelihood"), bl.IPW()], ids=repr)
@pytest.mark.parametrize("call", CALLS)
def test_designs(method, call):
    data = with_lone_levels()
    with quietly():
        fit = fit_with(method, data, **CALLS[call])
    assert_own_weights(fit, data)


@pytest.mark.parametrize("method", [bl.IPW(clip=0.25), bl.CBPS()], ids=repr)
@pytest.mark.parametrize("arms", [2, 3])
def test_overlap_weights(method, arms):
    data = toy(arms=arms)
    assert_own_weights(fit_with(method, data, estimand="ATO"), data)


CELLS = {(sex, region): 1 / 6 for sex in "FM" for region in ("north", "south", "west")}


@pytest.mark.parametrize(
    "target",
    [
        {"years": {"mean": 50, "sd": 20, "median": 47}, ("sex", "region"): CELLS},
        {"region": {"north": 0.4, "south": 0.6}},
        lambda rows: rows.assign(years=rows.years + 1),
    ],
    ids=["summaries", "margin", "policy"],
)
def test_targets(target):
    data = poll()
    assert_own_weights(bl.reweight(data, target, ["years"] if callable(target) else None, sample_weights="wt"), data)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(2.6, 4), st.floats(0, 0.1), st.floats(-9, 9))
def test_caps_tolerances_and_units(seed, cap, tolerance, power):
    data = cohort(300, seed)
    data = data.assign(a=data.a + 10**power, s=data.s * 10**power)
    with quietly():
        fit = fit_with(bl.Stable(0.1 + tolerance), data, sample_weights="s", constraints=[bl.MaxWeight(cap)])
    assert_own_weights(fit, data, seed)


# New rows


def controls(n, seed):
    return toy(n, seed).query("treat == 0")


def design(rows):
    return sm.add_constant(dummies(rows))


def test_entropy_is_exponential_in_the_terms_and_keeps_its_cap():
    data, new = toy(), controls(3000, 1)
    fit = bl.balance(data, "treat", TOY, constraints=[bl.MaxWeight(2.5)])
    own = data[data.treat == 0]
    is_free = fit.weights[own.index] < 2.499
    line = sm.OLS(np.log(fit.weights[own.index][is_free]), design(own)[is_free]).fit()
    expected = np.minimum(np.exp(line.predict(design(new))), 2.5)
    assert (expected == 2.5).sum() > 20
    assert_same_weights(fit.predict(new), expected)


def test_ipw_is_that_of_statsmodels():
    data, new = cohort(), cohort(2000, 1)
    model = sm.GLM(data.treat, design(data), sm.families.Binomial(), var_weights=data.s).fit(tol=1e-12)

    def weights(rows):
        return rows.s / np.abs(1 - rows.treat - model.predict(design(rows)))

    means = weights(data).groupby(data.treat).mean()
    fit = bl.balance(data, "treat", TOY, bl.IPW(), estimand="ATE", sample_weights="s")
    assert_same_weights(fit.predict(new), weights(new) / new.treat.map(means))


@pytest.mark.parametrize("method", [bl.Tilting(), bl.Stable(), bl.Calibration("linear"), bl.CBPS()], ids=repr)
def test_a_new_row_gets_what_it_would_in_the_fit_if_it_counted_for_nothing(method):
    data, new = cohort(), cohort(50, 1).set_axis(range(-50, 0))
    both = pd.concat([data, new.assign(s=1e-8 * new.s)])
    with quietly():
        small, whole = (fit_with(method, rows, estimand="ATE", sample_weights="s") for rows in (data, both))
    scale = both.treat.value_counts() / data.treat.value_counts()
    assert_same_weights(small.predict(new), 1e8 * whole.weights[new.index] / new.treat.map(scale), atol=1e-4)


@pytest.mark.parametrize(
    ("method", "kernel"),
    [(bl.KDB(0.01, None, bandwidth=1), lambda d: np.exp(-(d**2))), (bl.Energy(0.01), np.negative)],
    ids=["KDB", "Energy"],
)
def test_a_kernel_gives_a_new_row_the_weight_that_it_would_get_on_joining_the_fit(method, kernel):
    """From the whole kernel matrix, with the rows that have weight 0 held there."""
    data, new, columns = toy(200), controls(60, 1), ["a", "b"]
    fit, size = bl.balance(data, "treat", columns, method), (data.treat == 0).sum()
    free, treated = data[(data.treat == 0) & (fit.weights > 0)], data[data.treat == 1]

    def between(first, second):
        return kernel(cdist(*(each[columns] / data[columns].std() for each in (first, second))))

    def joined(label):
        rows = pd.concat([free, new.loc[[label]]])
        K, ones = between(rows, rows) + 0.01 * np.eye(len(rows)), np.ones((len(rows), 1))
        system = np.block([[K, ones], [ones.T, 0]])
        return np.linalg.solve(system, [*size * between(rows, treated).mean(axis=1), size])[-2]

    expected = np.maximum([joined(label) for label in new.index], 0)
    assert expected.max() > 2
    assert_same_weights(fit.predict(new), expected, atol=1e-4)


@pytest.mark.parametrize("method", [bl.KDB(bandwidth="median"), bl.Energy(), bl.Energy(rank=200)], ids=repr)
def test_a_kernels_new_weights_are_of_the_size_of_its_own(method):
    new = toy(2000, 1)
    fit = bl.balance(toy(), "treat", TOY, method, estimand="ATE")
    weights = fit.predict(new)
    assert np.abs(weights.groupby(new.treat).mean() - 1).max() < 0.3 and weights.max() < 2 * fit.weights.max()


def test_a_new_row_gets_the_probability_of_a_learner_that_has_all_the_rows():
    data, new = toy(), controls(300, 1)
    learner = LogisticRegression(C=1e8, tol=1e-10, max_iter=1000)
    ratios = np.divide(*(fit_with(bl.IPW(model=model), data).predict(new) for model in (learner, None)))
    assert np.ptp(ratios) < 1e-4


@pytest.mark.parametrize("method", ["auto", bl.Stable(), bl.IPW(), bl.CBPS()], ids=repr)
def test_fresh_rows_are_balanced_to_within_sampling_error(method):
    new = toy(50_000, 1)
    weights = bl.balance(toy(50_000), "treat", TOY, method, estimand="ATE").predict(new)
    X, means, variances = dummies(new), [], 0
    for _, w in weights.groupby(new.treat):
        means.append(w @ X.loc[w.index] / w.sum())
        variances += (w / w.sum()) ** 2 @ (X.loc[w.index] - means[-1]) ** 2
    # The fit's own sample adds as much noise again. Before weighting, the worst gap is over 30 errors.
    assert np.abs((means[1] - means[0]) / np.sqrt(2 * variances)).max() < 3


@pytest.mark.parametrize(
    "formula",
    [
        "bs(a, df=4) + cr(b, df=3)",
        "poly(b, 3) + scale(a):flag",
        "I((a - a.mean()) ** 2) + I(1 * (b > b.median()))",
        "C(group, contr.sum) + C(b // 40)",
    ],
)
def test_a_formula_keeps_what_it_learned(formula):
    data = toy()
    fit = bl.balance(data, "treat", formula)
    beyond = data.iloc[[0, 0]].assign(treat=0, a=[data.a.max(), data.a.max() + 1e-6])
    assert_own_weights(fit, data)
    with quietly():
        found = fit.predict(pd.concat([data.iloc[:5], beyond]))
    assert_same_weights(found.iloc[:5], fit.weights.iloc[:5])
    assert np.ptp(np.log(found.iloc[5:])) < 1e-4


def test_code_sees_fractions_in_a_column_that_held_whole_numbers():
    data = toy()
    rows = data.iloc[[0, 0, 0]].assign(treat=0, b=[50, 50.5, 51])
    logs = np.log(bl.balance(data, "treat", "I(2 * b)").predict(rows)).to_numpy()
    assert logs[1] == pytest.approx(logs.mean(), abs=1e-12) and logs[0] != logs[1]
    with pytest.raises(bl.DataError, match="reads 'b' as int64"):
        bl.balance(data, "treat", 'I(b.astype(str).str.endswith("0"))').predict(rows)


def test_a_huge_sampling_weight_leaves_the_other_rows_alone():
    data = cohort()
    fit = bl.balance(data, "treat", TOY, sample_weights="s")
    with quietly():
        found = fit.predict(data.assign(s=data.s.where(data.index > 0, 1e12)))
    assert_same_weights(found[1:], fit.weights[1:])


def test_labels_that_a_file_has_turned_into_text_or_numbers(tmp_path):
    data = toy().assign(
        band=lambda d: pd.cut(d.b, [0, 40, 100]), code=lambda d: (d.b % 3).astype(str).astype("category")
    )
    data.to_csv(tmp_path / "rows.csv")
    fit = bl.balance(data, "treat", ["band", "code", "flag"])
    assert_same_weights(
        fit.predict(pd.read_csv(tmp_path / "rows.csv", dtype={"treat": float}).astype({"flag": "category"})), fit
    )


def test_a_level_that_the_target_lacks_gets_exactly_0():
    data = with_lone_levels().query('group != "treated\'s own"')
    with quietly():
        fit = bl.balance(data, "treat", TOY, bl.Stable())
    assert not fit.predict(controls(500, 1).assign(group="controls' own")).any()


# What the rows must have


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="a"), "covariate 'a' is not a column"),
        (lambda d: d.drop(columns="treat"), "treatment 'treat' is not a column"),
        (lambda d: d.drop(columns="s"), "sample_weights 's' is not a column"),
        (lambda d: d.assign(group="east"), "'group' has the level 'east'"),
        (lambda d: d.assign(treat=2), "treat=2 is not an arm"),
        (lambda d: d.assign(treat=np.nan), "treatment 'treat' is missing in 400 rows"),
        (lambda d: d.assign(b=d.b.where(d.flag == 0)), "'b' is missing in .* the fit filled no gap in it"),
        (lambda d: d.assign(b=d.b.astype(str)), "'b' holds .* but held numbers"),
        (lambda d: d.assign(s=-1), "sample_weights is negative"),
        (lambda d: d.assign(flag=5), "subgroup flag = 5"),
        (lambda d: d.assign(a=1e9), "no finite weight"),
        (lambda d: d.to_numpy(), "rows must be a pandas DataFrame"),
    ],
)
def test_bad_rows_are_refused_by_name(change, message):
    data = untidy()
    fit = bl.balance(data, "treat", ["a", "b", "group"], by="flag", missing="indicator", sample_weights="s")
    with quietly(), pytest.raises(bl.DataError, match=message):
        fit.predict(change(data))


def test_a_cell_or_a_subgroups_level_that_the_fit_lacked_is_refused():
    data = toy()
    some = data[(data.group != "west") | (data.flag == 0)]
    with quietly():
        fits = bl.balance(some, "treat", "C(flag):group"), bl.balance(some, "treat", ["a", "group"], by="flag")
    for fit in fits:
        with pytest.raises(bl.DataError, match=r"group\[west\]', which none of the fit's rows"):
            fit.predict(data)


def test_options_that_were_no_columns_must_be_given_again():
    data = cohort()
    fit = bl.balance(data, "treat", TOY, sample_weights=data.s.to_numpy(), by=data.a > 0)
    assert_same_weights(fit.predict(data, sample_weights="s", by=data.a > 0), fit)
    with pytest.raises(bl.DataError, match="Pass by= for these rows too"):
        fit.predict(data, sample_weights="s")
    with pytest.raises(bl.DataError, match="had no observed="):
        fit.predict(data, observed="seen")
    assert_own_weights(bl.balance(data, "treat", TOY, sample_weights=data.s), data)


def test_one_sampling_weight_says_nothing_of_another():
    data = toy().assign(s=2.0)
    fit = bl.balance(data, "treat", TOY, sample_weights="s")
    assert_own_weights(fit, data)
    with pytest.raises(bl.DataError, match="had the sampling weight 2"):
        fit.predict(data.assign(s=3.0))


def test_far_rows_and_heavy_rows_get_a_warning():
    data = toy()
    fit, row = bl.balance(data, "treat", TOY), data.iloc[[7]].assign(treat=0)
    with pytest.warns(bl.BalanceWarning, match=r"'b' lie far outside the fit's range in 1 row \(index 7\)"):
        fit.predict(row.assign(b=200))
    with pytest.warns(bl.BalanceWarning, match="over 20 times the fit's largest in 1 row"):
        fit.predict(row.assign(a=6, b=135, flag=1))


def test_rows_as_they_are_saved_and_left_as_they_were(tmp_path):
    data = untidy().reset_index(drop=True).assign(treat=lambda d: np.where(d.treat, "yes", "no"))
    fit = bl.balance(data, "treat", TOY, missing="indicator")
    data.to_csv(tmp_path / "rows.csv", index=False)
    others = [
        pd.read_csv(tmp_path / "rows.csv"),
        pl.read_csv(tmp_path / "rows.csv"),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.assign(group=pd.Categorical(data.group, ["west", "unused", "south", "north"]), flag=data.flag == 1),
        data.assign(treat=data.treat.str.upper(), group=data.group + " ").rename(columns={"a": " a"}).iloc[:, ::-1],
    ]
    for rows in others:
        before = pickle.dumps(rows)
        assert_same_weights(fit.predict(rows), fit)
        assert pickle.loads(before).equals(rows)
    assert_same_weights(pickle.loads(pickle.dumps(fit)).predict(data), fit)
    with pytest.warns(bl.BalanceWarning, match="1 row is wholly empty"):
        assert fit.predict(data.reindex([0, -1])).tolist() == pytest.approx([fit.weights[0], 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: DESIGNS["ADRF"](d, bl.Entropy()), "of Entropy has no rule.*dose"),
        (lambda d: DESIGNS["over_time"](d, bl.IPW()), "of IPW has no rule.*over time"),
        (lambda d: bl.balance_over_time(d.assign(id=d.index, t=0), "treat", TOY, unit="id", time="t"), "long form"),
        (lambda d: bl.balance_panel(panel(), "d", ["a"], **PANEL).fits[2], "cohort's fit has no rule"),
        (lambda d: bl.balance(d, "treat", "I(group.astype('category').cat.codes)"), "depends on other rows"),
        (lambda d: bl.match(d, "treat", TOY), "has no rule"),
        (lambda d: fit_with(bl.Given("s"), d), "of Given has no rule"),
        (lambda d: fit_with(bl.DCB(misfit=True), d), "of DCB has no rule.*outcome"),
        (lambda d: bl.balance(d, "treat", "I(a.rank())"), r"'I\(a.rank\(\)\)' in one row depends on other rows"),
    ],
)
def test_fits_without_a_rule_are_refused_by_name(make, message, tmp_path):
    data = cohort()
    with quietly():
        fit = make(data)
    for call in (lambda: fit.predict(data)), (lambda: fit.save(tmp_path / "rule.json")):
        with pytest.raises(bl.DataError, match=message):
            call()
    assert not list(tmp_path.iterdir())


# Dask and arrays


def test_a_dask_frame_is_weighted_lazily():
    data, read = untidy().reset_index(drop=True), []
    data = data.astype(dict.fromkeys(data.columns[data.dtypes == "object"], "string"))  # objects are looked at first
    fit = bl.balance(data, "treat", "bs(a, df=4) + group", missing="indicator", sample_weights="s", by="flag")

    def load(start):
        read.append(start)
        return data.iloc[start : start + 100]

    with dask.config.set(scheduler="synchronous"):
        log = dd.from_map(load, range(0, 500, 100), meta=data.iloc[:0])
        lazy = fit.predict(log), fit.predict(log.drop(columns="s"), sample_weights=log.s)
        with pytest.raises(bl.DataError, match="'group' is not a column"):
            fit.predict(log.drop(columns="group"))
        with pytest.raises(bl.DataError, match="in memory"):
            fit.predict(log, sample_weights=data.s)
        assert not read
        for weights in lazy:
            pd.testing.assert_series_equal(weights.compute(), fit.weights)


@pytest.mark.parametrize("method", [bl.Tilting(), bl.Stable(0.02), bl.Direct(), bl.IPW()], ids=repr)
def test_a_fit_on_dask_has_the_rule_of_the_fit_in_memory(method, tmp_path):
    data, new = untidy().reset_index(drop=True), untidy(seed=1)
    options = {"estimand": "ATE", "missing": "indicator", "sample_weights": "s"}
    options["constraints"] = [bl.MaxWeight(2.2)] if method.takes_constraints else []
    with dask.config.set(scheduler="synchronous"):
        fit_with(method, dd.from_pandas(data, npartitions=3), **options).save(tmp_path / "rule.json")
    assert_same_weights(bl.load(tmp_path / "rule.json").predict(new), fit_with(method, data, **options).predict(new))


def test_reweight_takes_two_arrays():
    X, target, new = (toy(300, seed)[["a", "b"]] + seed / 5 for seed in range(3))
    fit, expected = bl.reweight(X.to_numpy(), target.to_numpy()), bl.reweight(X, target, ["a", "b"])
    assert_same_weights(fit, expected)
    assert_same_weights(fit.predict(new.to_numpy()), expected.predict(new))
    assert_same_weights(bl.reweight(X.a.to_numpy(), target.a.to_numpy()), bl.reweight(X, target, ["a"]))
    assert_same_weights(bl.reweight(X.to_numpy(), dict(enumerate(target.mean()))), expected)
    with pytest.raises(bl.DataError, match="had 2 columns, but rows has 3"):
        fit.predict(np.ones((5, 3)))
    with pytest.raises(bl.DataError, match="same columns"):
        bl.reweight(X.to_numpy(), target.mean().to_numpy())
