"""Every derivative in a standard error, against finite differences.

A row's influence is the estimate's derivative in the logarithm of its sampling weight. Refitting
under slightly changed sampling weights measures the same thing, through the method's own solver.
"""

from dataclasses import replace

import numpy as np
import pytest

import balancing as bl
from balancing.estimation import effect_question, mean_question
from balancing.estimation.estimators import evaluate
from balancing.estimation.sandwich import influence
from balancing.methods import dcb
from balancing.methods.propensity import d2vd
from balancing.methods.propensity.d2vd_objective import Objective
from balancing.modelling.toolkit import lasso
from tests.helpers import TOY, fit_with, toy, unadjusted

STEP = 1e-4
ESTIMATORS = ["weighted", "horvitz_thompson", "augmented", "wls"]


def check(method, estimand, estimators=ESTIMATORS, arms=2, scale="difference", rel=1e-4, weighted=True, **options):
    data = toy(arms=arms)
    if scale != "difference":
        data["y"] = data.y > data.y.median()
    rng = np.random.default_rng(1)
    s, direction = rng.uniform(0.5, 2, len(data)) if weighted else np.ones(len(data)), rng.normal(size=len(data))
    fits = [
        fit_with(method, data, estimand=estimand, sample_weights=s * np.exp(step * direction), **options)
        for step in (0, STEP, -STEP)
    ]
    study, contrast = fits[0].internals.study, (2, 1) if arms > 2 else None
    question = mean_question(study, "y", None) if estimand == "AO" else effect_question(study, "y", contrast, scale)
    for estimator in estimators:
        (_, parts), (up, _), (down, _) = (
            evaluate(question, estimator, fit.internals.study, fit.internals.weighting, True) for fit in fits
        )
        rows = influence(parts)
        assert rows @ direction[study.positions] == pytest.approx(
            (up - down) / (2 * STEP), abs=rel * np.linalg.norm(rows)
        )
    return fits[0]


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "AO"])
@pytest.mark.parametrize(
    "method",
    [
        bl.Entropy(),
        bl.Stable(),
        bl.Calibration("empirical_likelihood"),
        bl.IPW(),
        bl.IPW(clip=0.25),
        bl.CBPS(),
        bl.NAWT(),
    ],
    ids=repr,
)
def test_exact_derivatives(method, estimand):
    check(method, estimand)


@pytest.mark.parametrize(
    ("method", "estimand", "options"),
    [
        (bl.IPW(), "ATO", {}),
        (bl.NAWT(ate="combined"), "ATE", {}),
        (bl.IPW(), "ATE", {"arms": 3}),
        (bl.IPW(), "ATT", {"arms": 3, "treated": 1}),
        (bl.IPW(clip=0.15), "ATE", {"arms": 3}),
        (bl.IPW(), "ATO", {"arms": 3}),
        (bl.IPW(clip=0.2), "ATO", {"arms": 3}),
        (bl.CBPS(), "ATO", {"arms": 3}),
        (bl.CBPS(), "ATE", {"arms": 3}),
        (bl.Entropy(), "ATE", {"arms": 3}),
        (bl.IPW(), "ATE", {"scale": "ratio"}),
        (bl.Entropy(), "ATT", {"scale": "odds_ratio"}),
    ],
    ids=repr,
)
def test_other_questions(method, estimand, options):
    check(method, estimand, **options)


@pytest.mark.parametrize("method", [bl.Entropy(0.03), bl.Stable(0.03), bl.IPW(0.01)], ids=repr)
def test_tolerances_and_penalties(method):
    """These take the covariates' SDs as known, which leaves out a small term."""
    check(method, "ATT", rel=0.1)


@pytest.mark.parametrize(
    ("method", "estimand"),
    [
        (bl.Direct(ridge=5), "ATT"),
        (bl.Direct("inf", ridge=5), "ATE"),
        (bl.KDB(0.1, bandwidth=3.0), "ATT"),
        (bl.KDB(0.1, bandwidth=3.0), "ATE"),
        (bl.KDB(0.1, moments=None, bandwidth=3.0, two_way=True), "ATE"),
    ],
    ids=repr,
)
def test_penalised_imbalance(method, estimand, data):
    """A penalty on ‖p‖² treats a heavier row unlike a repeated one, so here rows are repeated and removed."""
    fit = fit_with(method, data, estimand=estimand)
    study = fit.internals.study
    question = effect_question(study, "y", None, "difference")
    rows = influence(evaluate(question, "weighted", study, fit.internals.weighting, False)[1])[::20]
    differences = [
        (unadjusted(fit.refit(data=data.iloc[[*range(len(data)), row]])) - unadjusted(fit.refit(data=data.drop(row))))
        / 2
        for row in study.positions[::20]
    ]
    assert np.linalg.norm(rows - differences) < 0.15 * np.linalg.norm(rows)


@pytest.mark.parametrize("loss", ["2019", "2017"])
@pytest.mark.parametrize(("misfit", "estimand"), [(True, "ATT"), (False, "ATT"), (False, "ATC"), (False, "ATE")])
def test_dcb(loss, misfit, estimand, monkeypatch):
    """With the screen's choice and scale held, as the standard error holds them."""
    found, sizes, screen = [], [], lasso.screen

    def held(*arguments):
        found.append(screen(*arguments))
        sizes.append(len(arguments[0]))
        first = next(each for each, rows in zip(found, sizes, strict=True) if rows == sizes[-1])
        return replace(found[-1], kept=first.kept, noise=first.noise)

    monkeypatch.setattr(dcb, "screen", held)
    method = bl.DCB(loss=loss, tol=1e-15, max_iter=2000, misfit=misfit)
    check(method, estimand, ["weighted", "augmented"], rel=0.1 if misfit else 0.01, weighted=not misfit)


@pytest.mark.parametrize("refit", [True, False])
def test_d2vd(refit, monkeypatch):
    monkeypatch.setattr(d2vd, "screen", lambda *_: lasso.Screen(None, None, 1.5))
    method = bl.D2VD(l1_adjustment=0.1, l1_confounder=0.1, l1_effect=0.1, separation=1, refit=refit)
    check(method, "ATE", ["weighted", "augmented"], rel=0.1, weighted=False)


def test_d2vd_gradient_and_hessian():
    rng = np.random.default_rng(0)
    U = np.column_stack([np.ones(50), rng.normal(size=(50, 3))])
    J = Objective(U, rng.integers(0, 2, 50) * 1.0, rng.normal(size=50), rng.uniform(0.5, 2, 50), 3.0, 7.0, np.ones(3))
    theta, steps = rng.normal(size=(3, 4)) / 2, 1e-6 * np.eye(12).reshape(12, 3, 4)
    gradient = [(J.smooth(theta + step) - J.smooth(theta - step)) / 2e-6 for step in steps]
    hessian = [(J.gradient(theta + step) - J.gradient(theta - step)).ravel() / 2e-6 for step in steps]
    np.testing.assert_allclose(J.gradient(theta).ravel(), gradient, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(J.hessian(theta), hessian, rtol=1e-6, atol=1e-6)


def test_a_users_exactly_balancing_method_has_entropys_error(data):
    import problems

    own = bl.balance(data, "treat", TOY, lambda arm: problems.entropy_balancing(arm.w, arm.X, arm.target)).effect("y")
    assert (own.se_method, own.se) == ("corrected", pytest.approx(bl.balance(data, "treat", TOY).effect("y").se))
