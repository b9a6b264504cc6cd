"""Estimators, intervals and the bootstrap."""

import numpy as np
import pytest
from scipy import stats

import balancing as bl
from tests.helpers import EXACT, NHEFS, TOY, clean_fit, fit_with, point, toy

NUMBERS = ["a", "b", "flag"]


def test_estimators_against_their_formulas(data):
    fit = bl.balance(data, "treat", NUMBERS, bl.IPW(), estimand="ATE")
    X, y, pi = np.column_stack([np.ones(len(data)), data[NUMBERS]]), data.y.to_numpy(), fit.model.propensity.to_numpy()
    expected = dict.fromkeys(["weighted", "horvitz_thompson", "augmented", "wls"], 0.0)
    for sign, w in ((1, data.treat.to_numpy() / pi), (-1, (1 - data.treat.to_numpy()) / (1 - pi))):
        plain, weighted = (X @ np.linalg.lstsq(X * r[:, None], y * r, rcond=None)[0] for r in (1.0 * (w > 0), w**0.5))
        expected["weighted"] += sign * np.average(y, weights=w)
        expected["horvitz_thompson"] += sign * np.mean(w * y)
        expected["augmented"] += sign * (plain.mean() + np.average(y - plain, weights=w))
        expected["wls"] += sign * weighted.mean()
    assert {name: point(fit, estimator=name) for name in expected} == pytest.approx(expected)


def test_exact_balance_makes_the_estimators_agree():
    fit = clean_fit("Entropy")
    for estimator in ("horvitz_thompson", "augmented", "wls"):
        found, expected = fit.effect("y", estimator=estimator), fit.effect("y")
        assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))


def test_fixed_is_the_robust_error_of_weighted_least_squares(data):
    fit = clean_fit("Entropy")
    X, w = np.column_stack([np.ones(len(data)), data.treat]), fit.weights.to_numpy()
    bread = np.linalg.inv(X.T @ (X * w[:, None]))
    scores = X * (w * (data.y.to_numpy() - X @ bread @ X.T @ (w * data.y.to_numpy())))[:, None]
    estimate = fit.effect("y", se="fixed", level=0.9)
    assert estimate.se == pytest.approx(np.sqrt((bread @ scores.T @ scores @ bread)[1, 1]))
    assert estimate.ci == pytest.approx(stats.norm.interval(0.9, estimate.estimate, estimate.se))
    assert estimate.p_value == pytest.approx(2 * stats.norm.sf(estimate.estimate / estimate.se), rel=1e-6, abs=0)


def test_every_method_has_every_estimator_and_takes_clusters(name, data):
    fit = clean_fit(name)
    assert fit.effect("y").estimator == ("weighted" if name in (*EXACT, "CBPS") else "adjusted")
    for estimator in ("weighted", "horvitz_thompson", "augmented", "wls"):
        for se in ("linearized", "fixed"):
            alone = fit.effect("y", estimator=estimator, se=se)
            assert (alone.se_method, alone.se > 0) == (se, True)
            assert fit.effect("y", estimator=estimator, se=se, cluster=np.arange(len(data))).se == pytest.approx(
                alone.se
            )
    assert fit.effect("y", se="bootstrap", draws=4).draws == 4


def test_clusters_undo_repeated_rows(data):
    fit = bl.balance(data.loc[data.index.repeat(4)].reset_index(names="person"), "treat", TOY)
    expected = clean_fit("Entropy").effect("y").se
    assert fit.effect("y", se="linearized").se == pytest.approx(
        clean_fit("Entropy").effect("y", se="linearized").se / 2
    )
    assert fit.effect("y", cluster="person").se == pytest.approx(expected, rel=0.01)
    assert fit.effect("y", cluster="person", se="bootstrap", draws=200).se == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW(), bl.CBPS(), bl.NAWT(alpha=1)], ids=repr)
def test_linearized_agrees_with_the_bootstrap(nhefs, method):
    fit = bl.balance(nhefs, "qsmk", NHEFS, method)
    assert fit.effect("wt82_71", se="bootstrap").se == pytest.approx(fit.effect("wt82_71").se, rel=0.1)


def test_the_bootstrap_warns_where_nawts_root_vanishes(nhefs):
    """At α = 2 many resamples of NHEFS have no solution. Under "auto" each draw takes an α that has one."""
    assert bl.balance(nhefs, "qsmk", NHEFS, bl.NAWT()).effect("wt82_71", se="bootstrap", draws=20).failed_draws == 0
    fit = bl.balance(nhefs, "qsmk", NHEFS, bl.NAWT(2))
    with pytest.warns(bl.BalanceWarning, match="bootstrap draws failed.*smaller alpha"):
        assert fit.effect("wt82_71", se="bootstrap", draws=20).failed_draws > 0


def test_the_mean_of_a_partly_missing_outcome():
    data = toy(1500)
    truth = (data.y - 2 * data.treat + 2).mean()
    fit = bl.balance(data.assign(y=data.y.where(data.treat == 1)), "treat", TOY, estimand="AO")
    estimate = fit.mean("y")
    assert estimate.estimate == pytest.approx(truth, abs=0.15)
    assert fit.mean("y", se="bootstrap", draws=300).se == pytest.approx(estimate.se, rel=0.12)
    with pytest.raises(bl.DataError, match=r"fit\.mean"):
        fit.effect("y")


@pytest.mark.parametrize(("scale", "link"), [("ratio", np.log), ("odds_ratio", stats.logistic.ppf)])
def test_ratios(data, scale, link):
    fit = bl.balance(data.assign(y=data.y > 6), "treat", TOY)
    estimate = fit.effect("y", scale=scale)
    assert np.log(estimate.estimate) == pytest.approx(link(fit.mean("y", 1).estimate) - link(fit.mean("y", 0).estimate))
    assert np.sqrt(np.prod(estimate.ci)) == pytest.approx(estimate.estimate)
    assert point(fit, scale=scale, contrast=(0, 1)) == pytest.approx(1 / estimate.estimate)
    assert fit.effect("y", scale=scale, se="bootstrap", draws=200).se == pytest.approx(estimate.se, rel=0.2)


def test_the_bootstrap_follows_its_seed_and_is_silent(capsys):
    first, again, other = (clean_fit("IPW").effect("y", se="bootstrap", draws=20, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    clean_fit("IPW").effect("y", se="bootstrap", draws=3)
    assert "bootstrap" in capsys.readouterr().err


def test_failed_draws_are_counted(data):
    data["rare"] = data.index.isin([*data.index[data.treat == 0][:1], *data.index[data.treat == 1][:4]])
    with pytest.warns(bl.BalanceWarning, match="of 40 bootstrap draws failed.*'rare'"):
        estimate = bl.balance(data, "treat", ["a", "rare"]).effect("y", se="bootstrap", draws=40)
    assert 5 < estimate.failed_draws < 25


def test_a_users_inexact_method_has_the_built_in_ones_error(data):
    import problems

    fit = fit_with(lambda arm: problems.stable_weights(arm.w, arm.X, arm.target, 0.1), data)
    assert fit.effect("y").se == pytest.approx(fit_with(bl.Stable(0.1), data).effect("y").se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "ols"}, "estimator"),
        ({"se": "robust"}, "se must"),
        ({"level": 95}, "level"),
        ({"scale": "ratio"}, "0/1 outcome"),
        ({"contrast": (1, 1)}, "different arms"),
        ({"contrast": (1, 2)}, "contrast=2"),
        ({"se": "fixed", "draws": 10}, "draws="),
        ({"se": "none", "cluster": "group"}, "cluster="),
        ({"cluster": np.ones(400)}, "two clusters"),
        ({"cluster": [None, *range(399)]}, "cluster is missing in 1"),
        ({"outcome": "group"}, "among the covariates"),
        ({"outcome": np.ones(3)}, "400 rows"),
        ({"outcome": ["low", "high"] * 200}, "must be numeric"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bl.DataError, match=message):
        clean_fit("Entropy").effect(**{"outcome": "y", **options})
