"""The ATO, and CBPS, for three or more arms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import approx_fprime
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import balancing as bl
from balancing.modelling import balanced_multinomial
from tests.helpers import TOY, assert_same_weights, dummies, followed, point, quietly, toy

CASES = [(bl.IPW(), "ATO"), (bl.CBPS(), "ATO"), (bl.CBPS(), "ATE"), (bl.CBPS(), "ATT")]
each_case = pytest.mark.parametrize(("method", "estimand"), CASES, ids=repr)
each_method = pytest.mark.parametrize("method", [bl.IPW(), bl.CBPS()], ids=repr)


@pytest.fixture
def people():
    return followed(600, arms=3).assign(s=np.random.default_rng(5).uniform(0.5, 2, 600))


def fitted(data, method, estimand, covariates=TOY, treated=1, **options):
    treated = treated if estimand == "ATT" else None
    return bl.balance(data, "treat", covariates, method, estimand=estimand, treated=treated, **options)


def by_formula(pi, arms, estimand="ATO"):
    """h / π"""
    pi = np.asarray(pi)
    h = {"ATO": 1 / (1 / pi).sum(axis=1), "ATE": 1, "ATT": pi[:, 1]}[estimand]
    return h / pi[np.arange(len(pi)), arms]


def with_mean_one(w, data):
    return w / pd.Series(w, data.index).groupby(data.treat).transform("mean")


def design(data):
    X = np.asarray(dummies(data), dtype=float)
    return np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)])


@pytest.mark.parametrize("arms", [3, 4])
def test_overlap_weights_against_statsmodels(arms):
    data = toy(800, arms=arms)
    pi = sm.MNLogit(data.treat, design(data)).fit(disp=0).predict()
    assert_same_weights(fitted(data, bl.IPW(), "ATO"), with_mean_one(by_formula(pi, data.treat), data))


@each_case
def test_a_saturated_model_has_the_cells_shares(people, method, estimand):
    pi = pd.crosstab(people.group, people.treat, people.s, aggfunc="sum", normalize="index").loc[people.group]
    fit = fitted(people, method, estimand, ["group"], sample_weights="s")
    np.testing.assert_allclose(fit.model.propensity, pi, atol=1e-7)
    assert_same_weights(fit, with_mean_one(people.s * by_formula(pi, people.treat, estimand), people))


@each_case
def test_against_a_stacked_m_estimator(people, method, estimand):
    fit = fitted(people, method, estimand, sample_weights="s")
    X, T, y = design(people), np.eye(3)[people.treat], people.y.to_numpy()

    def equations(theta):
        pi = softmax(np.column_stack([np.zeros(len(X)), X @ theta[3:].reshape(-1, 2)]), axis=1)
        w = by_formula(pi, people.treat, estimand)[:, None]
        scores = (T - pi)[:, 1:] if isinstance(method, bl.IPW) else w * (T[:, 1:] - T[:, :1])
        each = [T * w * (y[:, None] - theta[:3]), scores[:, :1] * X, scores[:, 1:] * X]
        return people.s.to_numpy()[:, None] * np.hstack(each)

    logs = np.log(fit.model.propensity.to_numpy())
    means = [np.average(y, weights=fit.weights * T[:, arm]) for arm in range(3)]
    theta = np.append(means, np.linalg.lstsq(X, logs[:, 1:] - logs[:, :1])[0])
    np.testing.assert_allclose(equations(theta).mean(axis=0), 0, atol=1e-7)
    influences = np.linalg.solve(approx_fprime(theta, lambda at: equations(at).sum(axis=0)), equations(theta).T)
    effect = fit.effect("y", contrast=(2, 0), estimator="weighted", se="linearized")
    assert effect.estimate == pytest.approx(means[2] - means[0])
    assert effect.se == pytest.approx(np.linalg.norm(influences[2] - influences[0]), rel=2e-3)


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "ATO"])
def test_two_arms_as_a_multinomial_give_the_logits_results(estimand):
    class AsMultinomial(bl.CBPS):
        def weigh(self, task):
            return balanced_multinomial(task.study, np.zeros((task.study.design.shape[1], 2)))

    ours, theirs = (fitted(toy(), method, estimand) for method in (AsMultinomial(), bl.CBPS()))
    assert_same_weights(ours, theirs)
    for estimator in ("auto", "weighted"):
        assert ours.effect("y", estimator=estimator).ci == pytest.approx(theirs.effect("y", estimator=estimator).ci)


def test_cbps_for_the_att_is_entropy_balancing(people):
    ours, theirs = (fitted(people, method, "ATT") for method in (bl.CBPS(), bl.Entropy()))
    assert_same_weights(ours, theirs)
    assert list(ours.problems) == ["propensity[0]", "propensity[2]"]
    assert ours.effect("y", contrast=(2, 0)).se == pytest.approx(theirs.effect("y", contrast=(2, 0)).se, rel=0.02)


@each_case
def test_labels_units_and_order_do_not_matter(people, method, estimand):
    other = people.assign(treat=people.treat.map({0: "z", 1: "a", 2: "m"}), b=1e6 * people.b - 3, twice=2 * people.a)
    first = fitted(people, method, estimand)
    second = fitted(other.sample(frac=1, random_state=0), method, estimand, ["twice", *TOY[::-1]], treated="a")
    assert_same_weights(first, second.weights.sort_index())
    assert first.effect("y", contrast=(2, 0)).ci == pytest.approx(second.effect("y", contrast=("m", "z")).ci)


@pytest.mark.parametrize(
    ("method", "options"),
    [(bl.IPW(), {}), (bl.IPW(clip=0.15), {}), (bl.IPW(), {"observed": "seen"}), (bl.CBPS(), {"by": "flag"})],
    ids=repr,
)
def test_the_default_error_of_the_ato_by_finite_differences(people, method, options):
    """With two clusters, the error is the slope in one cluster's sampling weights, doubled."""
    people["seen"], half = people.index % 5 > 0, people.index < 300
    fit, up, down = (
        fitted(people, method, "ATO", ["a", "b"], sample_weights=people.s * np.exp(step * half), **options)
        for step in (0, 1e-4, -1e-4)
    )
    slope = (point(up, contrast=(2, 0)) - point(down, contrast=(2, 0))) / 2e-4
    with quietly():
        effect = fit.effect("y", contrast=(2, 0), se="linearized", cluster=half)
    assert effect.se == pytest.approx(2 * abs(slope), rel=2e-3)


@pytest.mark.parametrize("model", [LogisticRegression(max_iter=1000), DecisionTreeClassifier(min_samples_leaf=20)])
def test_a_classifier_and_given_weights(people, model):
    fit = fitted(people, bl.IPW(model=model), "ATO")
    assert_same_weights(fit, with_mean_one(by_formula(fit.model.propensity + 1e-30, people.treat), people))
    given = fitted(people, bl.Given(fit.weights), "ATO")
    assert point(given, contrast=(2, 0)) == pytest.approx(point(fit, contrast=(2, 0)))


@each_method
def test_a_level_that_one_arm_lacks_is_outside_the_overlap(people, method):
    rare = (people.treat > 0) & (people.index % 7 == 0)
    people["group"] = people.group.mask(rare, "east")
    with pytest.warns(bl.BalanceWarning, match="level 'east' of 'group', which another arm lacks"):
        fit = fitted(people, method, "ATO")
    assert (fit.weights[rare] == 0).all()
    assert np.isfinite(fit.effect("y", contrast=(2, 1)).se)
    with pytest.raises(bl.InfeasibleError, match="No overlap in 'group'"):
        fitted(people, method, "ATE")


@each_case
def test_separation(people, method, estimand):
    people["c"] = people.b + 0.1 * (people.treat == 2) + people.index % 3 / 100
    with pytest.raises(bl.InfeasibleError, match=r"overlap.*'b'.*'c'"):
        fitted(people, method, estimand, ["a", "b", "c"])


@each_method
def test_each_two_arms_overlap_but_not_all_three(people, method):
    people["clinic"] = ((people.treat + people.index % 2) % 3).astype(str) + "th"
    with pytest.raises(bl.InfeasibleError, match="No overlap in 'clinic'"):
        fitted(people, method, "ATO", ["a", "clinic"])


@pytest.mark.parametrize("estimand", ["ATE", "ATO"])
def test_cbps_where_the_means_cannot_be_balanced(estimand):
    """The outer arms lie on either side of a line. The middle one keeps the likelihood's coefficients finite."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"])
    data["treat"] = np.where(data.index % 3 == 0, 1, 2 * (data.a + data.b > 0))
    with pytest.raises(bl.InfeasibleError, match=r"Too little overlap for CBPS.*'a', 'b'"):
        fitted(data, bl.CBPS(), estimand, ["a", "b"])


def test_cbps_where_each_two_arms_can_be_balanced_but_not_all_three():
    """Each arm lies along one side of a triangle, and reaches a little past its corners."""
    rng, corners, arms = np.random.default_rng(0), np.array([[0, 0], [2, 1], [1, 2]]), np.arange(300) % 3
    along = rng.uniform(-0.2, 1.2, (300, 1))
    X = along * corners[arms] + (1 - along) * corners[arms - 1] + rng.normal(0, 0.02, (300, 2))
    with pytest.raises(bl.InfeasibleError, match="No weights give all the arms the same means"):
        fitted(pd.DataFrame(X, columns=["a", "b"]).assign(treat=arms), bl.CBPS(), "ATO", ["a", "b"])


def test_cbps_where_weights_could_balance_but_the_model_cannot():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 3))
    data = pd.DataFrame(X, columns=["a", "b", "c"]).assign(treat=(2 * X + rng.gumbel(size=X.shape)).argmax(axis=1))
    with pytest.raises(bl.SolveError, match=r"No multinomial logit was found.*Use IPW\(\)"):
        fitted(data, bl.CBPS(), "ATE", ["a", "b", "c"])
    with quietly():
        assert np.isfinite(fitted(data, bl.IPW(), "ATE", ["a", "b", "c"]).weights).all()


def test_refusals(people):
    with pytest.raises(bl.DataError, match="treated= has no meaning for the ATO"):
        bl.balance(people, "treat", TOY, bl.IPW(), estimand="ATO", treated=1)
    with pytest.raises(bl.DataError, match="Use 'ATE', 'ATT' or 'ATO'"):
        fitted(people, bl.CBPS(), "ATC")
