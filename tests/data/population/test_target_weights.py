"""A target whose rows have weights, or are counted cells."""

import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import METHODS, TOY, assert_same_weights, quietly, toy

SERVING = {name: method for name, method in METHODS.items() if name != "D2VD"}
SERVING |= {"tolerant": bl.Entropy(0.05), "penalised": bl.IPW(penalty=0.01), "squares": bl.DCB(degree=2)}


@pytest.fixture
def target():
    return toy(120, seed=1).query("a > -1").assign(n=lambda rows: 1 + (rows.b % 3) + 3 * rows.flag)


@pytest.mark.parametrize("weights", [None, "b"])
@pytest.mark.parametrize("label", SERVING)
def test_counts_are_repeated_rows(data, target, label, weights):
    method = SERVING[label]
    options = {"sample_weights": weights and data.b.to_numpy()}
    options |= {"outcome": "y"} if getattr(method, "needs_outcome", False) else {}
    counted = bl.reweight(data, target, TOY, method, target_weights="n", **options)
    repeated = bl.reweight(data, target.loc[target.index.repeat(target.n)], TOY, method, **options)
    assert counted.mean("y").estimate == pytest.approx(repeated.mean("y").estimate, rel=1e-6)
    assert counted.mean("y").se == pytest.approx(repeated.mean("y").se, rel=1e-4)
    pd.testing.assert_frame_equal(*(each.balance_table()[["smd_before", "ks_before"]] for each in (counted, repeated)))


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable(), bl.KDB(), bl.IPW(), bl.CBPS(), bl.NAWT()])
@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1, 3e5, 1e12])
def test_two_cells(method, scale):
    sample = pd.DataFrame({"g": list("ab") * 50, "y": [0, 1] * 50, "wt": 2})
    cells = pd.DataFrame({"g": ["a", "b"], "wt": [900 * scale, 100 * scale]})
    fit = bl.reweight(sample, cells, ["g"], method, sample_weights="wt", target_weights="wt")
    assert fit.mean("y", se="none").estimate == pytest.approx(0.1, abs=1e-6)


def test_weights_in_any_form_and_on_any_scale(data, target):
    expected = bl.reweight(data, target, TOY, bl.IPW(), target_weights=target.n / 7)
    for weights in target.n.to_numpy() / 7e9, list(target.n * np.pi):
        assert_same_weights(expected.refit(target_weights=weights), expected)


def test_rows_that_are_left_out_take_their_weights_along(data, target):
    rest = target.iloc[6:]
    target = target.assign(n=target.n.mask(np.arange(len(target)) < 2, 0))
    target.iloc[2:4, 0], target.iloc[4:6, 3] = np.nan, "east"
    with quietly():
        fit = bl.reweight(data, target, TOY, bl.Entropy(0.05), target_weights="n", missing="drop", overlap="trim")
    expected = bl.reweight(data, rest, TOY, bl.Entropy(0.05), target_weights="n")
    assert_same_weights(fit, expected)
    assert "2 rows of the target have target_weights of 0" in str(fit)
    assert fit.balance_table("I(b**2)").mean_target_after.item() == pytest.approx(np.average(rest.b**2, weights=rest.n))
    drawn = (each.mean("y", se="bootstrap", draws=10).se for each in (fit, expected))
    assert next(drawn) == pytest.approx(next(drawn))


def test_bad_weights(data, target):
    for weights, message in [
        (-target.n, "target_weights is negative"),
        (0 * target.n, "No rows are left"),
        ("N", "not a column of the target. Did you mean 'n'"),
        (data.b, "another index than the target's"),
        (np.ones(3), "each of the .* rows"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            bl.reweight(data, target, TOY, target_weights=weights)
    with pytest.raises(bl.DataError, match="no rows to weigh"):
        bl.reweight(data, {"a": 0}, target_weights="n")
    with pytest.raises(bl.DataError, match="name the covariates|covariates named"):
        bl.reweight(data, target, target_weights="n")


@pytest.mark.parametrize("options", [{"se": "linearized"}, {"se": "bootstrap", "draws": 150}], ids=str)
@pytest.mark.parametrize("is_counted", [True, False])
def test_the_noise_of_a_targets_people_counts(is_counted, options):
    """The outcome is the flag itself, so all its noise is that of a share among 100 people."""
    sample, cells = pd.DataFrame({"flag": [0, 1] * 100}), pd.DataFrame({"flag": [0, 1], "people": [70, 30]})
    target = cells if is_counted else cells.loc[cells.index.repeat(cells.people)]
    fit = bl.reweight(sample, target, ["flag"], target_weights="people" if is_counted else None)
    rel = 0.15 if "draws" in options else 1e-6
    assert fit.mean(2.0 * sample.flag, **options).se == pytest.approx(2 * np.sqrt(0.3 * 0.7 / 100), rel=rel)
    assert fit.refit(target_known=True).mean(2.0 * sample.flag).se < 1e-6


CELLS = pd.DataFrame({"flag": [0, 0, 0, 1, 1, 1], "group": ["north", "south", "west"] * 2})
PEOPLE = np.array([50, 10, 20, 5, 5, 10])


@pytest.mark.parametrize(
    ("cells", "covariates", "name"),
    [
        (CELLS.assign(adults=PEOPLE), ["flag", "group"], "adults"),
        (CELLS.reset_index().assign(p=PEOPLE / 100), "flag:group", "p"),
        (CELLS.assign(income=PEOPLE[::-1], n=PEOPLE), ["flag"], "n"),  # finer cells than the covariates
        (CELLS.assign(b=PEOPLE), ["flag", "group"], "b"),  # the sample has a column of that name
    ],
)
def test_counts_that_are_not_passed_are_named(data, cells, covariates, name):
    with pytest.warns(bl.BalanceWarning, match=f"each row counts equally.* target_weights='{name}'"):
        fit = bl.reweight(data, cells, covariates)
    assert np.average(data.flag, weights=fit.refit(target_weights=name).weights) == pytest.approx(0.2)


@pytest.mark.parametrize("covariates", [["flag"], ["a"], ["b", "flag", "group"]])
def test_a_populations_rows_are_not_taken_for_cells(data, target, covariates):
    bl.reweight(data, target.iloc[:25], covariates)
    bl.reweight(data, CELLS, ["flag", "group"])
