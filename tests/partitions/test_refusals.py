"""What cannot be spread is refused by name."""

import pickle
import threading

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import balancing as bl
from tests.helpers import TOY
from tests.partitions.comparing import balanced, parted, study


def untouched():
    """Any work on it fails."""
    return dd.from_map(lambda _: pytest.fail("A partition was read."), range(2), meta=study().iloc[:0])


class Doubled(bl.Entropy):
    def weigh(self, task):
        return {label: 2 * p.values for label, p in super().weigh(task).arms.items()}


def to_rows(arm):
    return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), [arm.w @ arm.X == arm.w.size * arm.target_X.mean(axis=0)])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"method": each}, each.name) for each in (bl.KDB(), bl.Energy(), bl.NAWT(), Doubled())),
        ({"method": bl.DCB(), "outcome": "y"}, "DCB"),
        ({"method": bl.DCB()}, "DCB"),
        ({"method": bl.Entropy("auto")}, "tolerance='auto'"),
        ({"method": bl.IPW(penalty="cv")}, "penalty='cv'"),
        ({"method": bl.IPW(model=LogisticRegression())}, "model="),
        ({"method": bl.Direct(norm="inf")}, "Direct.*norm='inf'.*does not recognise"),
        ({"method": to_rows}, "arm.target_X"),
        ({"constraints": [bl.MaxWeight(9), bl.MinESS(10)]}, r"MinESS\(10\)"),
        ({"constraints": [bl.MaxKernelDistance(0.1)]}, "MaxKernelDistance"),
        ({"by": "group"}, "by="),
        ({"observed": "flag"}, "observed="),
        ({"estimand": "ADRF"}, "ADRF"),
        ({"overlap": "trim"}, "overlap='trim'"),
        ({"outcome": "y"}, "outcome="),
        ({"solver": "CLARABEL"}, "CLARABEL"),
        ({"sample_weights": np.ones(500)}, "sample_weights"),
    ],
)
def test_before_any_work(options, words):
    with pytest.raises(bl.DataError, match=words) as caught:
        balanced(**options)(untouched())
    assert "Dask" in str(caught.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda data: bl.reweight(data, {"a": 0.1}, unlisted="keep"), "unlisted='keep'"),
        (lambda data: bl.reweight(data, {"group": data.group.value_counts()}), "Pass its .compute"),
        (lambda data: bl.reweight(study(), data, TOY), "the sample must be one too"),
        (lambda data: bl.balance_over_time(data, ["treat"], [TOY]), "only balance.. and reweight"),
        (lambda data: bl.compare(data, "treat", TOY, [bl.Entropy()], "y"), "only balance.. and reweight"),
        (lambda data: bl.match(data, "treat", TOY), "Matching"),
        (lambda data: bl.balance(data.a, "treat", TOY), "must be a Dask DataFrame"),
        (lambda data: balanced(sample_weights=data.s)(study()), "is a Dask collection, but the data is in memory"),
        (lambda data: balanced(covariates=["aa"])(data), "not a column"),
        (lambda data: balanced(solver_options={"eps": 1})(data), "no option 'eps'"),
        (lambda data: balanced(constraints=[lambda arm, lock=threading.Lock(): []])(data), "cannot be pickled"),  # noqa: B008
    ],
)
def test_other_calls_before_any_work(call, words):
    with pytest.raises(bl.DataError, match=words):
        call(untouched())


@pytest.mark.parametrize(
    "constraint",
    [
        lambda arm: arm.w @ (arm.X[:, 0] > np.median(arm.X[:, 0])) / arm.w.size <= 0.6,
        lambda arm: arm.w <= 2 * arm.base.max(),
        lambda arm: arm.w <= min(arm.w.size / 100, 20),
        lambda arm: arm.w <= np.log(arm.w.size),
        lambda arm: arm.w <= (3 if arm.w.size < 1000 else 4),
        lambda arm: arm.w @ (arm.X[:, 0] / arm.X[:, 0].std()) / arm.w.size <= 0.5,
        lambda arm: arm.mean("z") == arm.rows["z"].mean(),
        lambda arm: arm.mean("z") <= arm.study.frame["z"].mean(),
        lambda arm: arm.w @ (arm.rows["z"].to_numpy() > 53.4) / arm.w.size <= 1 / arm.w.size + 0.01,
        lambda arm: arm.w @ ((arm.rows["z"].to_numpy() > 53.4) / arm.w.size) <= 1e-4,
        lambda arm: arm.w[:5] <= 0.5,
        lambda arm: arm.w[0] == 2,
        lambda arm: arm.w <= 2 + arm.rows["b"].duplicated().to_numpy(),
        lambda arm: arm.w <= np.where((z := arm.rows["z"]) > z.mean() + 3.5 * z.std(), 0.5, 9),
        lambda arm: arm.w[-5:] <= 0,
    ],
)
def test_a_declaration_that_depends_on_other_rows(constraint):
    data = study(5000)
    data.loc[data.treat.eq(0).to_numpy() & (np.arange(5000) // 10 == 401), "z"] = 54
    with pytest.raises(bl.DataError, match="cannot be spread.*depends on other rows"):
        balanced(constraints=[constraint], sample_weights="s")(parted(data))


@pytest.mark.parametrize(
    "term",
    [
        "center(a)",
        "bs(a, df=4)",
        "I(a > a.median())",
        "I(a.rank())",
        "I(a.cumsum())",
        "I(a.abs() > 3 * a.std())",
        "C(pd_cut)",
    ],
)
def test_a_term_that_depends_on_other_rows(term):
    with pytest.raises(bl.DataError, match="cannot be spread"):
        balanced(covariates="b + " + term.replace("pd_cut", "np.round(z * 50)"))(parted(study(2000)))


def test_a_missing_value_in_a_declaration_is_named():
    data = study().assign(z=lambda data: data.z.mask(data.z > 52))
    with pytest.raises(bl.DataError, match="has a missing value .NaN. in a coefficient"):
        balanced(constraints=[lambda arm: arm.w @ arm.rows["z"].to_numpy() / arm.w.size <= 51])(parted(data))


def test_a_declaration_must_fix_the_total():
    def free(arm):
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), [cp.abs(arm.imbalance) <= 5])

    with pytest.raises(bl.DataError, match="must have mean 1"):
        balanced(free)(parted(study()))


def test_an_error_that_needs_the_bootstrap():
    def bounded(arm):
        return arm.w @ arm.X[:, 0] ** 2 / arm.w.size <= 0.9

    data, call = study(), balanced(bl.Entropy(0.1), constraints=[bounded])
    fit = call(parted(data))
    with pytest.raises(bl.DataError, match="No analytic error applies.*se='fixed'"):
        fit.effect("y", estimator="weighted")
    assert fit.effect("y", estimator="weighted", se="fixed").se == pytest.approx(
        call(data).effect("y", estimator="weighted", se="fixed").se
    )


def test_a_fit_works_from_sums_or_says_that_it_cannot():
    fit = balanced()(parted(study()))
    works = {"method", "estimand", "weights", "ess", "solves", "model", "balance_table", "effect", "mean", "refit"}
    for name in {name for name in dir(bl.Fit) if not name.startswith("_")} - works:
        with pytest.raises(bl.DataError, match=f"fit.{name}.* cannot be spread"):
            getattr(fit, name)("y")
    refused = {
        "cluster=": lambda: fit.effect("y", cluster="group"),
        "strata=": lambda: fit.mean("y", 0, strata="group"),
        "bootstrap": lambda: fit.effect("y", se="bootstrap"),
        "draws=": lambda: fit.effect("y", draws=20),
        "augmented": lambda: fit.effect("y", estimator="augmented"),
        "outcome_model=": lambda: fit.effect("y", outcome_model=LogisticRegression()),
        "in memory": lambda: fit.effect(study().y),
        "covariates=": lambda: fit.balance_table(["z"]),
        "plots.weights": lambda: bl.plots.weights(fit),
        "plots.density": lambda: bl.plots.density(fit, "a"),
        "plots.distribution": lambda: bl.plots.distribution(fit, "a"),
        "fit.duals": lambda: bl.plots.duals(fit),
        "pickled": lambda: pickle.dumps(fit),
    }
    for words, call in refused.items():
        with pytest.raises(bl.DataError, match=f"{words}.* cannot be spread"):
            call()


def test_what_the_defaults_cannot_do_on_partitions():
    data = parted(study())
    with pytest.raises(bl.DataError, match="default estimator adjusts for .* of 0.05 .*estimator='weighted'"):
        balanced(bl.Entropy(0.05))(data).effect("y")
    with pytest.raises(bl.DataError, match="Keeping the levels that the target omits .*unlisted='zero'"):
        bl.reweight(data, {"group": {"north": 0.5, "south": 0.5}})
    with pytest.raises(bl.DataError, match="median of 'b', which some rows have"):
        bl.reweight(data, {"b": {"median": 60}})
