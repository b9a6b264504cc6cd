"""A column of codes that is balanced as one number."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import balancing as bl
from balancing.modelling.checks import codes
from tests.helpers import LALONDE, NHEFS

COVARIATES = ["age", "diagnosis"]
NAMED = r"'diagnosis' is balanced only as one number.* the value 5 has .*C\(diagnosis\)"


def clinic(n=3000, seed=0, jump=1.0, slope=0.0):
    """Diagnosis 5 is treated more often, which leaves the mean of the codes where it was."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.normal(size=n), "diagnosis": rng.integers(1, 10, n), "y": rng.normal(size=n)})
    index = 0.4 * data.age + jump * (data.diagnosis == 5) + slope * (data.diagnosis - 5) - 0.5
    data["treat"], data["again"] = (1 * (rng.random(n) < expit(each)) for each in (index, 0))
    return data.assign(dose=index + rng.normal(size=n), half=np.arange(n) % 2, seen=rng.random(n) < 0.9)


def test_the_warning_gives_the_shares_once_and_its_advice_works(monkeypatch):
    data = clinic()
    with pytest.warns(bl.BalanceWarning, match=NAMED) as caught:
        fit = bl.balance(data, "treat", COVARIATES)
    shares = [np.average(rows.diagnosis == 5, weights=fit.weights[rows.index]) for _, rows in data.groupby("treat")]
    (warning,) = caught
    assert "{:.1%} of the weight in arm 0, and {:.1%} in arm 1".format(*shares) in str(warning.message)
    assert fit.refit(covariates="age + C(diagnosis)").balance_table().smd_after.abs().max() < 1e-6
    fit.refit(covariates="age + I(diagnosis)")
    monkeypatch.delattr(codes, "_levels")  # the bootstrap does not even look
    fit.effect("y", se="bootstrap", draws=3)


@pytest.mark.parametrize(
    "fit",
    [
        lambda data, x: bl.balance(data, "treat", x, bl.IPW(), estimand="ATO"),
        lambda data, x: bl.balance(data, "treat", x, estimand="ATE", observed="seen"),
        lambda data, x: bl.balance(data, "treat", x, by="half"),
        lambda data, x: bl.balance(data, "dose", x, estimand="ADRF"),
        lambda data, x: bl.balance_over_time(data, ["treat", "again"], [x, []]),
        lambda data, x: bl.reweight(data[data.treat == 0], data[data.treat == 1], x),
        lambda data, x: bl.balance(data.mask(data.eq(9)), "treat", x, missing="indicator"),
    ],
    ids=["ATO", "observed", "by", "dose", "periods", "rows", "gaps"],
)
def test_every_design(fit):
    with pytest.warns(bl.BalanceWarning, match=NAMED) as caught:
        fit(clinic(), COVARIATES)
    assert len(caught) == 1
    fit(clinic(jump=0, slope=0.1), COVARIATES)


@pytest.mark.parametrize("counts", [[45, 10, 45], [0.45, 0.1, 0.45], [9, 2, 9], [45e5, 1e6, 45e5]])
def test_counted_cells_of_numbered_regions(counts):
    sample = pd.DataFrame({"region": np.repeat([1, 2, 3], [140, 120, 140])})
    cells = pd.DataFrame({"region": [1, 2, 3], "n": counts})
    with pytest.warns(bl.BalanceWarning, match=r"value 2 has 30.0% .* 10.0% in the target.*C\(region\)"):
        fit = bl.reweight(sample, cells, ["region"], target_weights="n")
    assert np.average(sample.region == 2, weights=fit.refit(covariates="C(region)").weights) == pytest.approx(0.1)


def test_chance_and_a_tolerance_give_no_warning():
    for seed in range(10):  # in so few rows, some level is nearly always off by more than 0.15
        bl.balance(clinic(150, seed, jump=0), "treat", COVARIATES)
    bl.balance(clinic(jump=0, slope=0.3), "treat", COVARIATES, bl.Entropy(0.7))


def test_ordinary_analyses_give_no_warning(lalonde, nhefs):
    bl.balance(lalonde, "treat", LALONDE)
    as_read = nhefs.astype(dict.fromkeys(["education", "exercise", "active"], int))
    bl.balance(as_read, "qsmk", [*NHEFS, "school"], estimand="ATE")
