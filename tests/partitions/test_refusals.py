"""What cannot be spread is refused by name."""

import pickle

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


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"method": each}, each.name) for each in (bl.KDB(), bl.Energy(), bl.NAWT())),
        ({"method": bl.DCB(), "outcome": "y"}, "DCB"),
        ({"method": bl.DCB()}, "DCB"),
        ({"method": bl.IPW(penalty="cv")}, "penalty='cv'"),
        ({"method": bl.IPW(model=LogisticRegression())}, "model="),
        ({"method": bl.Direct(norm="inf")}, "Direct.*norm='inf'"),
        ({"constraints": [bl.MaxWeight(9), bl.MinESS(10)]}, "MinESS"),
        ({"constraints": [bl.MaxKernelDistance(0.1)]}, "MaxKernelDistance"),
        ({"by": "group"}, "by="),
        ({"observed": "flag"}, "observed="),
        ({"estimand": "ADRF"}, "ADRF"),
        ({"overlap": "trim"}, "overlap='trim'"),
        ({"solver": "CLARABEL"}, "CLARABEL"),
        ({"frequency_weights": "b"}, "frequency_weights="),
        ({"replicate_weights": ["s", "z"], "replicate_scale": 1}, "replicate_weights="),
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
    ],
)
def test_other_calls_before_any_work(call, words):
    with pytest.raises(bl.DataError, match=words):
        call(untouched())


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (lambda arm: arm.w @ (arm.X[:, 0] > np.median(arm.X[:, 0])) / arm.w.size <= 0.6, "np.median"),
        (lambda arm: arm.w <= 2 + arm.rows["b"].duplicated().to_numpy(), ".duplicated"),
        (lambda arm: arm.w <= 2 + arm.rows.groupby("group").a.transform("max"), ".groupby"),
        (lambda arm: cp.norm(arm.w) <= 30, "dual method does not recognise"),
        (lambda arm: arm.w @ arm.split(study().z)[0] >= 0, "in memory"),
    ],
)
def test_a_declaration_fails_where_it_asks_for_all_the_rows(constraint, words):
    with pytest.raises(bl.DataError, match=f"{words}.* cannot be spread"):
        balanced(constraints=[constraint])(parted(study()))


@pytest.mark.parametrize(
    "term",
    [
        "center(a)",
        "bs(a, df=4)",
        "I(a > a.median())",
        "I(a.rank())",
        "I(a.cumsum())",
        "I(a.abs() > 3 * a.std())",
    ],
)
def test_a_term_that_depends_on_other_rows(term):
    with pytest.raises(bl.DataError, match="cannot be spread"):
        balanced(covariates="b + " + term)(parted(study(2000)))


def test_a_missing_value_in_a_declaration_is_named():
    data = study().assign(z=lambda data: data.z.mask(data.z > 52))
    with pytest.raises(bl.DataError, match="has a missing value .NaN."):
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


def test_what_needs_all_the_rows_is_refused_by_name():
    fit = balanced()(parted(study()))
    refused = {
        "bootstrap": lambda: fit.effect("y", se="bootstrap"),
        "outcome_model=": lambda: fit.effect("event", outcome_model=LogisticRegression()),
        "in memory": lambda: fit.effect(study().y),
        "covariates=": lambda: fit.balance_table(["z"]),
        "fit.formulation": fit.formulation,
        "fit.diagnostics": fit.diagnostics,
        "fit.survival": lambda: fit.survival("cost", "event"),
        "fit.sensitivity": lambda: fit.sensitivity("y"),
        "plots.weights": lambda: bl.plots.weights(fit),
        "plots.density": lambda: bl.plots.density(fit, "a"),
        "plots.distribution": lambda: bl.plots.distribution(fit, "a"),
        "pickled": lambda: pickle.dumps(fit),
    }
    for words, call in refused.items():
        with pytest.raises(bl.DataError, match=f"{words}.* cannot be spread"):
            call()


def test_what_the_defaults_cannot_do_on_partitions():
    data = parted(study())
    with pytest.raises(bl.DataError, match="Keeping the levels that the target omits .*unlisted='zero'"):
        bl.reweight(data, {"group": {"north": 0.5, "south": 0.5}})
    with pytest.raises(bl.DataError, match="median of 'b', which some rows have"):
        bl.reweight(data, {"b": {"median": 60}})
