"""What holds in all four designs."""

import pickle
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import balancing as bl
from balancing.estimation import uncertainty
from balancing.estimation.sandwich import influence_through_scale
from tests.helpers import DESIGNS, OUTCOMES, assert_same_weights, cohort, quietly

PAGE = Path(__file__).parents[2] / "docs/designs.md"
designs = pytest.mark.parametrize("design", DESIGNS)


def huber(arm, delta=2.0):
    """A user's own method, which knows of no design."""
    return cp.Problem(cp.Minimize(cp.mean(cp.huber(arm.w - 1, delta))), [cp.mean(arm.w) == 1, arm.imbalance == 0])


def ball(arm):
    spread = cp.sum_squares(arm.w / np.sqrt(arm.base)) / arm.w.size
    return cp.Problem(cp.Minimize(spread), [cp.mean(arm.w) == 1, cp.norm(arm.imbalance) <= 0.1])


def flattest(arm):
    return cp.Problem(cp.Minimize(cp.max(arm.w)), [cp.mean(arm.w) == 1, arm.w @ arm.X / arm.w.size == arm.target])


def estimate(fit, design, **options):
    """The estimate and the standard error of the design's main question."""
    if design == "over_time":
        return fit.regress("end ~ treat + again", **options).loc["again", ["estimate", "se"]].to_numpy()
    effect = fit.effect(OUTCOMES[design], **options)
    return np.array([effect.estimate, effect.se])


@designs
@pytest.mark.parametrize("function", [huber, flattest])
def test_a_users_function_runs_unchanged(people, design, function):
    fit = DESIGNS[design](people, function)
    assert fit.diagnostics()["max_asmd"] < 1e-6
    assert set(fit.solves["solver"]) == {"NEWTON"}
    other = fit.refit(solver="CLARABEL")
    assert [each.value for each in fit.problems.values()] == pytest.approx(
        [each.value for each in other.problems.values()]
    )
    value, se = estimate(fit, design, se="corrected")
    assert abs(value - (2 if design in ("by", "observed") else 1)) < 3 * se < 0.5


def served():
    """The docs' table, as a design and whether it is served for each method."""
    lines = re.search(r"^\| Method \|.*?\n\n", PAGE.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)[
        0
    ].splitlines()
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines[2:-1]]
    return {name: dict(zip(DESIGNS, row[1:], strict=True)) for row in rows for name in re.findall(r"`(\w+)`", row[0])}


def test_the_docs_table_has_every_method():
    assert set(served()) == {*bl.methods.__all__, "Given"}


@designs
@pytest.mark.parametrize("name", [*bl.methods.__all__, "Given"])
def test_the_docs_table_says_which_method_serves_which_design(design, name):
    method = bl.Given("s") if name == "Given" else getattr(bl, name)()
    options = {"outcome": OUTCOMES[design]} if method.needs_outcome else {}
    options |= {"estimand": "ATE"} if name == "D2VD" and design in ("by", "observed") else {}
    with quietly():
        if served()[name][design] == "yes":
            value, se = estimate(DESIGNS[design](cohort(300), method, **options), design)
            assert name == "Given" or abs(value - (2 if design in ("by", "observed") else 1)) < 4 * se
        else:
            with pytest.raises(bl.DataError, match=f"^{name} cannot .*{design}"):
                DESIGNS[design](cohort(300), method, **options)


CASES = [(design, method, {}) for design in DESIGNS for method in (bl.Entropy(), bl.Stable(0.05), ball)]
CASES += [(design, bl.IPW(), {}) for design in ("by", "over_time", "observed")]
CASES += [(design, bl.IPW(), {"estimand": each}) for design in ("by", "observed") for each in ("ATE", "ATO")]
CASES += [(design, bl.Entropy(0.02), {"observed": "seen"}) for design in ("by", "ADRF", "over_time")]
CASES += [(design, bl.Entropy(), {"constraints": bl.Bounds(0.3, 2.5)}) for design in ("ADRF", "over_time")]
CASES += [("over_time", bl.IPW(), {"observed": "seen"}), ("observed", bl.Entropy(), {"estimand": "ATE"})]
CASES += [("by", bl.Entropy(), {"estimand": "ATE"}), ("curve", bl.Entropy(0.05), {}), ("curve", ball, {})]


@pytest.mark.parametrize(("design", "method", "options"), CASES, ids=lambda each: str(getattr(each, "__name__", each)))
def test_the_influence_is_that_of_nudged_sampling_weights(people, design, method, options, monkeypatch):
    found, corrected = [], uncertainty.corrected_error

    def noting(means, rows, study, *rest):
        found.append(study.by_row(rows + influence_through_scale(means), "influence").to_numpy())
        return corrected(means, rows, study, *rest)

    def value(fit, **more):
        if design == "over_time":  # the adjustment takes the residuals within its products as given
            more["estimator"] = "weighted"
        if design == "curve":
            return fit.curve("response", [1], **more)["estimate"].item()
        return estimate(fit, design, **more)[0]

    monkeypatch.setattr(uncertainty, "corrected_error", noting)
    # Effects that vary, and outcomes that the terms do not explain, leave no part of the influence at 0.
    extra = people.treat * (3 * people.flag + people.a) + people.a**2 + people.later * people.again * people.a
    people[list(OUTCOMES.values())] += extra.to_numpy()[:, None]
    with quietly():
        fit = DESIGNS.get(design, DESIGNS["ADRF"])(people, method, sample_weights="s", **options)
        value(fit)
        for direction in np.sign(found[-1]), np.random.default_rng(0).normal(size=len(people)):
            up, down = (
                value(fit.refit(sample_weights=people.s * np.exp(k * direction)), se="none") for k in (1e-4, -1e-4)
            )
            assert (up - down) / 2e-4 == pytest.approx(
                found[-1] @ direction, abs=0.004 * np.linalg.norm(found[-1]), rel=3e-3
            )


@designs
def test_the_bootstrap_refits_the_design(people, design):
    fit = DESIGNS[design](people, bl.Entropy())
    analytic, drawn = (
        estimate(fit, design, cluster="site", **more)[1] for more in ({}, {"se": "bootstrap", "draws": 50})
    )
    assert drawn == pytest.approx(analytic, rel=0.3)


@designs
def test_sampling_weights_are_repeated_rows(people, design):
    counts = 1 + people.index % 3
    fit, repeated = (
        DESIGNS[design](data, bl.Entropy(), sample_weights=s)
        for data, s in ((people, counts), (people.loc[people.index.repeat(counts)], None))
    )
    assert estimate(fit, design)[0] == pytest.approx(estimate(repeated, design)[0])


@designs
def test_missing_covariates_and_empty_rows(people, design):
    gaps = people.assign(a=people.a.mask(people.index % 9 == 0))
    padded = pd.concat([gaps, gaps.reindex([-1, -2])])
    before = padded.copy()
    with quietly():
        dropped = DESIGNS[design](padded, bl.Entropy(), missing="drop")
        assert_same_weights(
            dropped.weights[gaps.dropna(subset="a").index], DESIGNS[design](gaps.dropna(subset="a"), bl.Entropy())
        )
        table = dropped.refit(missing="indicator").balance_table()
    assert "a[missing]" in table.index.get_level_values("term") and table["filled"].max() == pytest.approx(
        1 / 9, abs=1e-3
    )
    pd.testing.assert_frame_equal(padded, before)


@designs
def test_reports_plots_and_pickles_take_odd_labels(people, design):
    fit = DESIGNS[design](
        people.assign(group=people.group.replace("west", "<b>$x^$")), bl.Entropy(), constraints=bl.MaxWeight(4)
    )
    assert "<b>" not in fit.report().to_html() + fit._repr_html_()
    plots = bl.plots
    for ax in plots.love([fit, fit]), plots.duals(fit), plots.distribution(fit, "group"), plots.density(fit, "a"):
        ax.figure.draw_without_rendering()
        assert ax.has_data()
    pyplot.close("all")
    assert estimate(pickle.loads(pickle.dumps(fit)), design) == pytest.approx(estimate(fit, design))


def test_a_later_covariate_is_drawn_as_its_residual_by_its_own_treatment(people):
    ax = bl.plots.distribution(DESIGNS["over_time"](people, bl.Entropy()), "later")
    means = {line.get_label(): line.get_xdata()[1:] @ np.diff(line.get_ydata()) for line in ax.lines}
    assert means["again = 1, before"] - means["again = 0, before"] > 0.3
    assert [means["again = 1, after"], means["again = 0, after"]] == pytest.approx([0, 0], abs=1e-6)
    pyplot.close("all")
