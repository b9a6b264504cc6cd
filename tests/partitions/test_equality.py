"""Partitions give what memory gives."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import balancing as bl
import problems
from balancing.data import coding
from balancing.partitions import cluster
from balancing.solving.structured import newton
from tests.helpers import LALONDE, NHEFS, TOY, least_squares
from tests.partitions.comparing import (
    assert_same_estimate,
    assert_same_fit,
    assert_same_table,
    balanced,
    heard,
    named,
    parted,
    study,
)

BUILT_IN = [
    bl.Entropy(),
    bl.Entropy(tolerance=0.05),
    bl.Stable(tolerance={"a": 0.1, "group": 0.02}),
    bl.Calibration("empirical_likelihood"),
    bl.Calibration("linear"),
    bl.Direct(ridge=0.5),
    bl.IPW(),
    bl.IPW(penalty=0.01, clip=0.25),
    bl.CBPS(),
]


@pytest.mark.parametrize("method", BUILT_IN, ids=named)
@pytest.mark.parametrize(("estimand", "weights"), [("ATT", "s"), ("ATE", "s"), ("ATC", None)])
def test_built_in_methods(method, estimand, weights):
    data = study().sort_values(["treat", "group"])  # so that partitions lack an arm, and levels
    assert_same_fit(balanced(method, estimand=estimand, sample_weights=weights), data, table=estimand == "ATT")


@pytest.mark.parametrize(
    ("method", "estimand"), [(bl.IPW(), "ATO"), (bl.CBPS(), "ATO"), (bl.CBPS(), "AO"), (bl.Stable(), "AO")]
)
def test_other_estimands(method, estimand):
    assert_same_fit(balanced(method, estimand=estimand, sample_weights="s"), study())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *product(
            [bl.Entropy(0.02), bl.IPW(), bl.IPW(penalty=0.01, clip=0.1), bl.CBPS()],
            [{"estimand": "ATE"}, {"treated": 1}],
        ),
        *product([bl.IPW(), bl.CBPS()], [{"estimand": "ATO"}]),
    ],
    ids=named,
)
def test_three_arms(method, options):
    data = study(arms=3).sort_values("treat")
    ours, theirs = assert_same_fit(balanced(method, sample_weights="s", **options), data, contrast=(2, 0))
    if "coefficients" in theirs.model:
        pd.testing.assert_frame_equal(ours.model.coefficients, theirs.model.coefficients, atol=1e-6)


def in_shares(arm):
    p, q = arm.w / arm.w.size, arm.base / arm.base.sum()
    return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(p, q))), [cp.sum(p) == 1, cp.abs(p @ arm.X) <= 0.03])


def in_totals(arm):
    n = len(arm.X)
    return cp.Problem(cp.Minimize(cp.sum_squares(arm.w - arm.base)), [cp.sum(arm.w) == n, (arm.X / n).T @ arm.w == 0])


def penalised(arm):
    bias, n = cp.sum_squares(arm.imbalance), arm.w.size
    return cp.Problem(cp.Minimize(bias + 3 * cp.sum_squares(arm.w) / n**2), [cp.mean(arm.w) == 1, arm.w <= 0.008 * n])


def shrinking(arm):
    gaps = cp.abs(arm.imbalance[:3]) <= 1 / np.sqrt(arm.w.size)
    return cp.Problem(cp.Maximize(cp.mean(cp.entr(arm.w))), [cp.mean(arm.w) == 1, gaps])


def with_squares(arm):
    squares, goal = arm.split(arm.study.X[:, :2] ** 2)
    rest = [arm.imbalance == 0, problems.imbalance(arm.w, squares, goal) == 0, cp.mean(arm.w) == 1]
    return cp.Problem(cp.Minimize(cp.mean(cp.rel_entr(arm.w, arm.base))), rest)


def above_the_mean(arm):
    own, mean = arm.split(values := arm.study.X[:, 0] ** 2)
    first = problems.imbalance(arm.w, own, mean)
    gap = problems.imbalance(arm.w, *arm.split(1.0 * (values > mean)))
    return cp.Problem(cp.Minimize(cp.mean(cp.rel_entr(arm.w, arm.base))), [cp.mean(arm.w) == 1, gap == 0, first == 0])


def in_its_own_variable(arm):
    p = cp.Variable(len(arm.X), nonneg=True)
    arm.w = p.size * cp.multiply(arm.base, p)
    return cp.Problem(cp.Minimize(arm.base @ cp.square(p)), [cp.mean(arm.w) == 1, arm.imbalance == 0])


def with_costs(arm):
    cost = 0.1 * (arm.rows["z"].to_numpy() - 50)
    objective = cp.mean(cp.multiply(cost, arm.w) - cp.entr(arm.w))
    return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, arm.imbalance == 0])


@dataclass(frozen=True)
class Joint(bl.Method):
    def declare_jointly(self, arms):
        first, *others = arms.values()
        spread = sum(problems.dispersion(arm.w, arm.base) for arm in arms.values())
        limits = [cp.abs(arm.imbalance) <= 0.1 for arm in arms.values()] + [
            cp.mean(arm.w) == 1 for arm in arms.values()
        ]
        return cp.Problem(cp.Minimize(spread), limits + [first.imbalance == arm.imbalance for arm in others])


OWN = [
    least_squares,
    in_shares,
    in_totals,
    penalised,
    shrinking,
    with_squares,
    above_the_mean,
    in_its_own_variable,
    with_costs,
    Joint(),
]


@pytest.mark.parametrize("method", OWN, ids=named)
@pytest.mark.parametrize("options", [{"sample_weights": "s"}, {"estimand": "ATE"}], ids=["ATT", "ATE"])
def test_declarations_of_ones_own(method, options):
    assert_same_fit(balanced(method, **options), study().sort_values("a"), table=False)


def rare_cap(arm):
    return cp.multiply(arm.rows["z"].to_numpy() > 52.3, arm.w) @ np.ones(arm.w.size) <= 0.002 * arm.w.size


@pytest.mark.parametrize(
    "constraint",
    [bl.MaxWeight(2.5), bl.Bounds(0.4, 2.5), lambda arm: arm.mean("z") == 50.1, "at the target's mean", rare_cap],
    ids=["cap", "bounds", "mean", "target", "rare"],
)
def test_binding_constraints(constraint):
    data = study()
    if isinstance(constraint, str):
        goal = np.average(data.z[data.treat == 1], weights=data.s[data.treat == 1])
        constraint = lambda arm: arm.mean("z") == goal  # noqa: E731
    ours, _ = assert_same_fit(balanced(constraints=[constraint], sample_weights="s"), data, table=False)
    assert ours.ess[0] != pytest.approx(balanced(sample_weights="s")(data).ess[0], rel=1e-4)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda arm: arm.w <= np.log(arm.w.size) / 2,
        lambda arm: arm.w <= 1.5 * arm.base.max(),
        lambda arm: arm.w <= (3 if arm.w.size > 200 else 1),
        lambda arm: arm.w @ (arm.X[:, 0] ** 2 / arm.X[:, 0].std()) / arm.w.size <= 0.8,
        lambda arm: arm.mean("z") == arm.rows["z"].mean() + 0.1,
        lambda arm: arm.mean("z") >= arm.study.frame["z"].mean() + 0.3,
        lambda arm: arm.w <= np.where((z := arm.rows["z"]) > z.mean() + z.std(), 0.5, 9),
        lambda arm: arm.w @ arm.X[:, 0] ** 2 / arm.w.size == np.mean(arm.target_X[:, 0] ** 2) + 0.1,
        lambda arm: arm.w[-5:] <= 0.1,
        lambda arm: arm.w @ arm.split(arm.study.frame["z"])[0] / arm.w.size == 50.2,
    ],
)
def test_a_declaration_has_its_true_size_and_any_sum_over_its_rows(constraint):
    data = study()
    ours, _ = assert_same_fit(balanced(constraints=[constraint], sample_weights="s"), data, table=False, se="fixed")
    assert ours.ess[0] != pytest.approx(balanced(sample_weights="s")(data).ess[0], rel=1e-4)


@pytest.mark.parametrize("method", [bl.Entropy(0.05), bl.Direct(ridge=1), bl.IPW()], ids=named)
def test_every_question(method):
    data = study().assign(rare=lambda rows: rows.z > 52)
    fits = assert_same_fit(balanced(method, sample_weights="s"), data, table=False)
    alone = {"estimator": "weighted"}
    questions = [
        *(lambda fit, se=se: fit.effect("cost", se=se, level=0.9, **alone) for se in ("linearized", "fixed", "none")),
        *(lambda fit, scale=scale: fit.effect("event", scale=scale, **alone) for scale in ("ratio", "odds_ratio")),
        *(lambda fit, arm=arm: fit.mean("event", arm, **alone) for arm in (0, 1)),
        lambda fit: fit.effect("y", contrast=(0, 1), **alone),
        lambda fit: fit.effect("rare", **alone),
        *(
            lambda fit, name=name: fit.effect("cost", estimator=name)
            for name in ("augmented", "wls", "horvitz_thompson")
        ),
        lambda fit: fit.effect("event", scale="ratio"),
    ]
    for question in questions:
        assert_same_estimate(*(lambda fit=fit, question=question: question(fit) for fit in fits))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bl.Entropy(0.05), {"sample_weights": "s"}),
        (bl.Direct(ridge=1), {"estimand": "ATE"}),
        (bl.IPW(), {"estimand": "ATO"}),
    ],
    ids=named,
)
def test_adjustment_clusters_strata_tables_and_duals(method, options):
    data = study().assign(site=np.arange(500) * 7 % 40, big=lambda data: "c" + (data.site % 6).astype(str))
    data = data.assign(a=data.a * (1 + data.treat / 2))
    data = data.assign(curved=data.y + 3 * data.a**2, own=np.arange(500) // 2).sort_values("group")
    fits = assert_same_fit(balanced(method, **options), data, table=False, outcome="curved")
    assert "a^2" in fits[1].effect("curved").adjusted_for
    for design in {"cluster": "big"}, {"cluster": "own"}, {"strata": "group"}, {"cluster": "site", "strata": "flag"}:
        assert_same_estimate(*(lambda fit=fit, design=design: fit.effect("y", **design) for fit in fits))
    tables = [
        lambda fit: fit.effects("y", by=["group", "flag"], cluster="site"),
        lambda fit: fit.regress("y ~ treat * flag + C(group)", strata="group"),
        lambda fit: fit.regress("event ~ treat + I(z - 50)", "binomial", cluster="big"),
        lambda fit: fit.duals,
    ]
    for table in tables:
        assert_same_table(*(lambda fit=fit, table=table: table(fit) for fit in fits))
    assert str(fits[0].report()) == str(fits[1].report())


def test_a_level_within_one_cluster_is_named():
    data = study().assign(site=np.arange(500) % 10)
    data["only"] = 1 * np.where(data.treat == 1, data.site < 3, data.site == 0)
    fits = assert_same_fit(balanced(covariates=["a", "only"]), data, table=False, cluster="site")
    assert "within one cluster" in heard(lambda: fits[0].effect("y", cluster="site"))[1][0]


def test_the_edge_of_feasibility_and_a_column_of_codes_are_warned_of(lalonde):
    call = balanced(bl.Entropy(0.30467), LALONDE, constraints=[bl.MaxWeight(20)])
    ours, _ = assert_same_fit(call, lalonde, outcome="re78", table=False, estimator="weighted")
    assert "weights only just exist" in " ".join(heard(lambda: ours.effect("re78", estimator="weighted"))[1])
    data = study().assign(code=lambda data: np.where(data.treat == 1, 2, 4 * (np.arange(500) % 2)) + data.flag)
    assert "only as one number" in heard(lambda: balanced(covariates=["a", "code"])(parted(data)))[1][0]


def test_sweeps_and_a_weigh_of_ones_own():
    class Halfway(bl.Entropy):
        def weigh(self, task):
            return {arm: p.values + p.values.mean() for arm, p in super().weigh(task).arms.items()}

    assert_same_fit(balanced(Halfway()), study(), table=False, se="fixed")
    fits = assert_same_fit(balanced(bl.Entropy("auto")), study(), table=False)
    assert_same_table(*(lambda fit=fit: fit.path("y", tolerance=[0, 0.1, 0.2]) for fit in fits))


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable(0.01), bl.Direct(), bl.IPW(), bl.CBPS()], ids=named)
def test_lalonde_with_poor_overlap_and_levels_that_the_target_lacks(lalonde, method):
    formula = " + ".join(LALONDE) + " + C(educ) + I(age**2) + marr:C(black)"
    assert_same_fit(balanced(method, formula), lalonde, (0.005, 0.3, 0.3), "re78", table=isinstance(method, bl.IPW))


@pytest.mark.parametrize("method", [bl.Entropy(0.02), bl.CBPS()], ids=named)
def test_nhefs(nhefs, method):
    data = nhefs.sort_values("education")
    assert_same_fit(lambda data: bl.balance(data, "qsmk", NHEFS, method, estimand="ATE"), data, outcome="wt82_71")


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Direct(ridge=1e-6), bl.IPW()], ids=named)
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_a_row_that_is_alone_in_its_level_borrows_a_variance(method, estimand):
    data = study().reset_index(drop=True)
    data.loc[[*data.index[data.treat == 1][-25:], data.index[data.treat == 0][3]], "group"] = "rare"
    _, theirs = assert_same_fit(balanced(method, estimand=estimand), data, table=False)
    assert isinstance(method, bl.IPW) or "alone in the level" in heard(lambda: theirs.effect("y"))[1][0]


@pytest.mark.parametrize("method", [bl.Entropy(0.02), bl.CBPS()], ids=named)
def test_factors_that_are_codes_in_some_partitions(monkeypatch, method):
    monkeypatch.setattr(coding, "LEAST_CELLS", 8000)
    data = study(1500).assign(site=np.arange(1500) % 13, b=lambda data: data.b // 20).sort_values("treat")
    assert_same_fit(balanced(method, "a + group + C(site) + C(site):b", estimand="ATE", sample_weights="s"), data)


@pytest.mark.parametrize("method", [bl.Entropy(0.01), bl.CBPS()], ids=named)
def test_many_rows_start_from_a_sample_and_many_partitions_add_up_in_a_tree(monkeypatch, method):
    monkeypatch.setattr(cluster, "FAN", 2)
    monkeypatch.setattr(newton, "MANY_ROWS", 20_000)
    assert_same_fit(balanced(method), study(50_000), (0.001, 0.2, 0.5, 0.8))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_units(scale):
    data = study().assign(a=lambda data: data.a * scale, y=lambda data: data.y * scale, b=lambda data: data.b + 1e9)
    assert_same_fit(balanced(bl.Entropy(0.05)), data, table=False)


def test_the_model_is_that_of_memory():
    ours, theirs = assert_same_fit(balanced(bl.CBPS(), sample_weights="s"), study(), outcome=None, table=False)
    pd.testing.assert_series_equal(ours.model.coefficients, theirs.model.coefficients, atol=1e-7)
    pd.testing.assert_series_equal(ours.model.propensity.compute(), theirs.model.propensity, check_index_type=False)


FIGURES = {
    "a": {"mean": 0.1, "sd": 1.1},
    "flag": "55%",
    "group": {"north": 30, "south": 45, "west": 25},
    ("group", "treat"): {("north", 0): 15, ("north", 1): 15, ("south", 0): 25, ("south", 1): 20, ("west", 0): 25},
}


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable(0.02)], ids=named)
def test_reweighting_to_figures(method):
    data = study().sort_values("group")
    assert_same_fit(
        lambda data: bl.reweight(data, FIGURES, method=method, unlisted="zero", sample_weights="s"),
        data,
        outcome="event",
    )


@pytest.mark.parametrize("method", [bl.Entropy(0.02), with_squares, bl.IPW(), bl.CBPS()], ids=named)
@pytest.mark.parametrize("weights", [None, "s", "b"])
def test_reweighting_to_rows(method, weights):
    people = study(700, seed=3).query("treat == 1").sort_values("group")

    def call(data):
        target = people if isinstance(data, pd.DataFrame) or weights == "s" else parted(people)
        return bl.reweight(data, target, TOY, method, sample_weights=weights and "s", target_weights=weights)

    fits = assert_same_fit(call, study(), table=isinstance(method, bl.Entropy))
    if method is with_squares:
        assert_same_estimate(*(lambda fit=fit: fit.refit(target_known=True).mean("y") for fit in fits))


@settings(max_examples=8, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.floats(0, 1), max_size=4), st.sampled_from(["treat", "group", "s", "y"]), st.integers(0, 50))
def test_any_partitions(cuts, order, seed):
    data = study(150, seed).sort_values(order)
    assert_same_fit(balanced(bl.Entropy(0.1), estimand="ATE", sample_weights="s"), data, sorted(cuts))


@pytest.mark.parametrize("apart", [1e-9, 5e-7])
def test_equalities_that_repeat_each_other_may_disagree_slightly(apart):
    constraints = [lambda arm: arm.mean("z") == 50.1, lambda arm: arm.mean("z") == 50.1 + apart]
    assert_same_fit(balanced(constraints=constraints), study(), table=False)


@pytest.mark.parametrize(("estimand", "weights"), [("ATT", None), ("ATE", None), ("ATE", "s"), ("AO", "s")])
def test_the_call_with_no_options(estimand, weights):
    def call(data):
        return bl.balance(data, "treat", TOY, estimand=estimand, sample_weights=weights)

    ours, theirs = assert_same_fit(call, study(), table=False)
    assert ours.method == theirs.method == (bl.Entropy() if estimand == "ATT" else bl.Tilting())
