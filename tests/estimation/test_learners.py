"""outcome_model= and IPW(model=): the estimates against formulas, and the folds against a model that takes notes."""

from inspect import signature

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import balancing as bl
from balancing.support import parallel
from tests.helpers import METHODS, TOY, assert_same_weights, clean_fit, point, quietly, toy

NUMBERS = ["a", "b", "flag"]
ESTIMANDS = ["ATT", "ATC", "ATE"]
CALLS = []  # of the noting models: the values of `a` that each saw, and those that it predicted


class NotingRegression(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.seen_, self.model_ = X[:, 0], self.make().fit(X, y, sample_weight)
        return self

    def make(self):
        return LinearRegression()

    def predict(self, X):
        CALLS.append((self.seen_, X[:, 0]))
        return self.model_.predict(X)


class NotingLogit(ClassifierMixin, NotingRegression):
    def make(self):
        return LogisticRegression(C=1e12, solver="newton-cg", tol=1e-10)

    def predict_proba(self, X):
        self.predict(X)
        return self.model_.predict_proba(X)


def noted(data):
    """The calls since the last time, as rows of the frame."""
    values, order = np.unique(np.concatenate([np.concatenate(call) for call in CALLS])), np.argsort(data.a.to_numpy())
    calls = [[order[np.searchsorted(values, part)] for part in call] for call in CALLS]
    CALLS.clear()
    return calls


@pytest.fixture
def study():
    CALLS.clear()
    data = toy().assign(s=np.random.default_rng(1).uniform(0.5, 2, 400), site=np.arange(400) // 8)
    return data.assign(y=data.y + data.a**2)


def target_of(data, estimand):
    return {"ATT": data.treat == 1, "ATC": data.treat == 0, "ATE": data.treat >= 0}[estimand].to_numpy()


def clustered(influence, data):
    totals = influence.groupby(data.site).sum()
    return np.sqrt(totals @ totals * len(totals) / (len(totals) - 1) * (1 - 1 / len(data)))


def by_hand(data, fit, calls):
    """The augmented estimate with statsmodels on the same folds, and each row's influence under known weights."""
    X, q = sm.add_constant(data[NUMBERS]), data.s * target_of(data, fit.estimand)
    q, value, influence = q / q.sum(), 0, 0
    for arm, sign in ((1, 1), (0, -1)):
        m = pd.Series(0.0, data.index)
        for seen, predicted in (call for call in calls if (data.treat[call[0]] == arm).all()):
            m[predicted] = sm.WLS(data.y[seen], X.loc[seen], data.s[seen]).fit().predict(X.loc[predicted])
        p = fit.weights * (data.treat == arm) / fit.weights[data.treat == arm].sum()
        value += sign * (q @ m + p @ (data.y - m))
        influence += sign * (q * (m - q @ m) + p * (data.y - m - p @ (data.y - m)))
    return value, influence


def assert_folds_follow_sites(data, calls, count):
    assert sorted(np.concatenate([predicted for _, predicted in calls[:count]])) == list(range(len(data)))
    for seen, predicted in calls:
        assert not set(data.site[seen]) & set(data.site[predicted])


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_the_estimate_is_the_augmented_one(study, estimand):
    fit = bl.balance(study, "treat", NUMBERS, bl.Entropy(0.1), estimand=estimand, sample_weights="s")
    result = fit.effect("y", estimator="augmented", outcome_model=NotingRegression(), folds=4, cluster="site")
    calls = noted(study)
    assert len(calls) == (8 if estimand == "ATE" else 4)
    assert_folds_follow_sites(study, calls, 4)
    value, influence = by_hand(study, fit, calls)
    assert result.estimate == pytest.approx(value, rel=1e-7)
    assert result.se == pytest.approx(clustered(influence, study), rel=0.2)
    assert "augmented, by NotingRegression in 4 folds" in repr(result)
    fixed = fit.effect(
        "y", estimator="augmented", outcome_model=NotingRegression(), folds=4, cluster="site", se="fixed"
    )
    assert fixed.se == pytest.approx(clustered(influence, study), rel=1e-6)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_ipw_is_cross_fitted_and_offset_by_an_outcome_model(study, estimand):
    fit = bl.balance(
        study, "treat", NUMBERS, bl.IPW(model=NotingLogit(), cluster="site"), estimand=estimand, sample_weights="s"
    )
    calls, X, pi = noted(study), sm.add_constant(study[NUMBERS]), pd.Series(0.0, study.index)
    assert_folds_follow_sites(study, calls, 5)
    for seen, predicted in calls:
        model = sm.GLM(study.treat[seen], X.loc[seen], sm.families.Binomial(), var_weights=study.s[seen]).fit()
        pi[predicted] = model.predict(X.loc[predicted])
    np.testing.assert_allclose(fit.model.propensity, pi, atol=1e-6)
    w = study.s * {"ATT": pi, "ATC": 1 - pi, "ATE": 1}[estimand] / np.where(study.treat, pi, 1 - pi)
    assert_same_weights(fit, w / w.groupby(study.treat).transform("mean"), 1e-5)

    result = fit.effect("y", estimator="augmented", outcome_model=NotingRegression(), cluster="site", se="linearized")
    value, influence = by_hand(study, fit, noted(study))
    assert (result.estimate, result.se) == pytest.approx((value, clustered(influence, study)), rel=1e-6)
    assert fit.effect("y", outcome_model=Ridge(), cluster="site").se_method == "corrected"


@pytest.mark.parametrize(("estimand", "arms"), [("ATO", 2), ("AO", 2), ("ATE", 3), ("ATT", 3)])
def test_a_logistic_learner_is_near_plain_ipw(estimand, arms):
    data = toy(3000, arms=arms)
    fit = bl.balance(data, "treat", NUMBERS, bl.IPW(), estimand=estimand, treated=1 if estimand == "ATT" else None)
    learned = fit.refit(model=NotingLogit(), folds=10)
    assert np.abs(learned.weights - fit.weights).mean() < 0.03
    totals = [
        each.mean(np.ones(len(data)), 0 + (estimand == "AO"), estimator="horvitz_thompson", se="none")
        for each in (fit, learned)
    ]
    assert totals[1].estimate == pytest.approx(totals[0].estimate, abs=0.02)


def test_a_learned_propensity_alone_has_no_analytic_error(study):
    fit = bl.balance(study, "treat", NUMBERS, bl.IPW(model=NotingLogit(), folds=2))
    CALLS.clear()
    result = fit.effect("y", draws=4)
    assert (result.se_method, len(CALLS)) == ("bootstrap", 8)
    assert "outcome_model=" in result.se_reason
    assert not any(set(seen) & set(predicted) for seen, predicted in CALLS)  # a row's copies share a fold
    assert fit.effect("y", estimator="augmented", draws=2).se_method == "bootstrap"
    assert fit.refit(estimand="ATO").effect("y", outcome_model=Ridge(), draws=2).se_method == "bootstrap"
    with pytest.raises(bl.DataError, match="learner"):
        fit.effect("y", se="linearized")
    with pytest.warns(bl.BalanceWarning, match=r"split \d\d clusters"):
        fit.effect("y", outcome_model=Ridge(), cluster="site")


def test_a_cluster_may_span_subgroups(study):
    method = bl.IPW(model=LogisticRegression(), folds=2, cluster="site")
    fit = bl.balance(study, "treat", ["a", "b"], method, by="flag")
    assert fit.effect("y", cluster="site", se="fixed").clusters == 50  # without a warning
    with pytest.warns(bl.BalanceWarning, match="folds of the propensity model split"):
        fit.refit(cluster=None).effect("y", cluster="site", se="fixed")


def test_the_bootstrap_fits_the_outcome_model_again(study):
    fit = bl.balance(study, "treat", NUMBERS)
    options = {"estimator": "augmented", "cluster": "site"}
    result = fit.effect("y", outcome_model=NotingRegression(), folds=2, se="bootstrap", draws=40, **options)
    assert len(CALLS) == 2 * 41
    assert not any(set(seen) & set(predicted) for seen, predicted in CALLS)
    assert result.se == pytest.approx(fit.effect("y", outcome_model=Ridge(), **options).se, rel=0.35)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_takes_an_outcome_model(name):
    result = clean_fit(name).effect("y", outcome_model=Ridge())
    assert result.se_method == "corrected"
    assert result.estimate == pytest.approx(2, abs=3 * result.se)
    assert 0.08 < result.se < 0.25
    assert 0.08 < clean_fit(name).effect("y", estimator="augmented", outcome_model=Ridge()).se < 0.16


def test_a_learner_removes_a_bias_that_balanced_means_leave():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    t = rng.random(3000) < np.where(np.abs(x) > 1, 0.7, 0.2)
    fit = bl.balance(pd.DataFrame({"x": x, "t": t, "y": x**2 + t + rng.normal(0, 0.3, 3000)}), "t", ["x"])
    assert point(fit, estimator="weighted") > 1.5
    result = fit.effect("y", outcome_model=make_pipeline(PolynomialFeatures(), Ridge()))
    assert result.estimate == pytest.approx(1, abs=0.04)


def test_a_classifier_gives_probabilities(study):
    fit = bl.balance(study.assign(y=study.y > 7), "treat", TOY, estimand="ATE")
    means = [fit.mean("y", arm, outcome_model=LogisticRegression()).estimate for arm in (1, 0)]
    assert fit.effect("y", outcome_model=LogisticRegression(), scale="ratio").estimate == pytest.approx(
        means[0] / means[1]
    )
    # A stump's probabilities are its leaves' means.
    stumps = [point(fit, outcome_model=kind(max_depth=1)) for kind in (DecisionTreeClassifier, DecisionTreeRegressor)]
    assert stumps[0] == pytest.approx(stumps[1])
    one_event = study.index == 7  # so that some folds have none
    assert np.isfinite(point(fit, one_event, outcome_model=LogisticRegression()))


@pytest.mark.parametrize("covariates", [TOY, ["flag", "group"]], ids=["distinct rows", "equal rows"])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_only_the_seed_has_a_say(study, covariates, cluster):
    def estimate(data, covariates, seed=0):
        method = bl.IPW(model=RandomForestClassifier(3, min_samples_leaf=30), folds=2, seed=seed, cluster=cluster)
        with quietly():
            fit = bl.balance(data, "treat", covariates, method)
        return point(fit, outcome_model=RandomForestRegressor(3, max_features=2), folds=2, seed=seed, cluster=cluster)

    other = study.assign(a=1000 * study.a + 3, group=pd.Categorical(study.group, ["west", "north", "south"]))
    expected = estimate(study, covariates)
    assert estimate(other.sample(frac=1, random_state=0), covariates[::-1]) == pytest.approx(expected, rel=1e-9)
    assert estimate(study, covariates, seed=1) != pytest.approx(expected, rel=1e-6)
    with joblib.parallel_config("threading", n_jobs=2):
        assert estimate(study, covariates) == pytest.approx(expected, rel=1e-12)


def test_a_confounders_name_has_no_say_in_a_learners_own_folds():
    rng = np.random.default_rng(0)
    x, m1, m2 = rng.normal(size=(3, 2000))
    treat = rng.random(2000) < 1 / (1 + np.exp(-x))
    y = treat + 2 * x + rng.normal(size=2000)
    method = bl.IPW(model=CalibratedClassifierCV(LinearSVC(), cv=3), folds=3)

    def estimate(name):
        data = pd.DataFrame({name: x, "m1": m1, "m2": m2, "treat": treat, "y": y})
        return point(bl.balance(data, "treat", [name, "m1", "m2"], method, estimand="ATE"), estimator="weighted")

    assert estimate("wage") == pytest.approx(estimate("age"))
    assert estimate("wage") == pytest.approx(1, abs=0.25)


def test_the_seed_reaches_splitters_and_candidates(study):
    seeds = set()

    class Noting(KFold):
        def split(self, X, y=None, groups=None):
            seeds.add(self.random_state)
            return super().split(X, y, groups)

    candidates = {"ridge": [RandomForestRegressor(2)]}
    search = GridSearchCV(make_pipeline(Ridge()), candidates, cv=Noting(2, shuffle=True))
    fit = bl.balance(study, "treat", NUMBERS)
    first, second = (point(fit, outcome_model=search, estimator="augmented", folds=2, seed=7) for _ in range(2))
    assert (first, seeds, search.cv.random_state) == (second, {7}, None)


@pytest.mark.parametrize("routing", [False, True])
def test_sampling_weights_reach_a_wrapped_model(study, routing):
    fit = bl.balance(study.assign(high=study.y > 5), "treat", NUMBERS, bl.Entropy(0.1), sample_weights="s")
    options = {"estimator": "augmented", "folds": 2}
    point(fit, outcome_model=NotingRegression(), **options)
    expected, plain = by_hand(study, fit, noted(study))[0], LinearRegression()
    scaled = make_pipeline(StandardScaler(), plain)
    logit = LogisticRegression(C=0.01)
    risk = point(fit, "high", outcome_model=logit, **options)
    with sklearn.config_context(enable_metadata_routing=routing):
        for wrapped in (
            scaled,
            GridSearchCV(plain, {"fit_intercept": [True]}, cv=2),
            VotingRegressor([("only", plain)]),
            VotingRegressor([("only", scaled)]),
        ):
            assert point(fit, outcome_model=wrapped, **options) == pytest.approx(expected, rel=1e-9)
        assert point(fit, "high", outcome_model=OneVsRestClassifier(logit), **options) == pytest.approx(risk)
        if "params" in signature(RFECV.fit).parameters:  # it took no weights before scikit-learn 1.6
            selector = RFECV(plain, min_features_to_select=3, cv=2)
            assert point(fit, outcome_model=selector, **options) == pytest.approx(expected, rel=1e-9)
        assert np.isfinite(point(fit, outcome_model=GridSearchCV(RandomForestRegressor(2), {}, cv=2), **options))
        with pytest.warns(bl.BalanceWarning, match="takes no sample_weight"):
            point(fit, outcome_model=make_pipeline(StandardScaler(), KNeighborsRegressor()), **options)
    assert not hasattr(plain, "coef_")


def test_workers_get_scikit_learns_settings(study):
    by_name = make_pipeline(StandardScaler(), make_column_transformer(("passthrough", ["x0"])), LinearRegression())
    by_place = make_pipeline(FunctionTransformer(lambda X: X[:, :1]), LinearRegression())
    fit = bl.balance(study, "treat", NUMBERS)
    expected = point(fit, outcome_model=by_place, estimator="augmented")
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config("threading", n_jobs=2):
        assert point(fit, outcome_model=by_name, estimator="augmented") == pytest.approx(expected)


def test_stacks_are_estimators_before_they_are_fitted(study):
    stack = StackingClassifier([("only", LogisticRegression())], cv=2)
    fit = bl.balance(study, "treat", TOY, bl.IPW(model=stack, cluster=study.site), sample_weights="s")
    assert "\n" not in repr(fit.method)
    assert point(fit, outcome_model=StackingRegressor([("only", Ridge())], cv=2)) == pytest.approx(2, abs=0.6)


def test_a_population_and_the_workflows(study):
    sample, population = study[study.treat == 0], study[study.treat == 1]
    mean = bl.reweight(sample, population, TOY).mean("y", outcome_model=Ridge(), se="bootstrap", draws=3)
    fit = bl.balance(study, "treat", TOY)
    assert mean.estimate == pytest.approx(fit.mean("y", 0, outcome_model=Ridge()).estimate)
    table = bl.compare(study, "treat", TOY, [bl.Entropy()], "y", outcome_model=Ridge(), folds=3)
    assert table.estimate.item() == pytest.approx(point(fit, outcome_model=Ridge(), folds=3))
    with pytest.raises(bl.DataError, match="target's rows"):
        bl.reweight(sample, {"a": 0}).mean("y", outcome_model=Ridge())


def test_only_the_outermost_run_shows_progress(study, monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_is_watched", lambda: True)
    bl.balance(study, "treat", TOY).effect("y", outcome_model=Ridge(), se="bootstrap", draws=3)
    before, _, after = capsys.readouterr().err.partition("bootstrap")
    assert "outcome_model" in before
    assert "outcome_model" not in after


def test_a_model_that_predicts_badly_warns(study):
    with pytest.warns(bl.BalanceWarning, match="predicts 'y' badly in arm 0"):
        point(bl.balance(study, "treat", TOY), outcome_model=DummyRegressor(strategy="constant", constant=100))


def test_a_certain_classifier_needs_a_clip(study):
    with pytest.raises(bl.InfeasibleError, match="infinite.*clip"):
        bl.balance(study, "treat", TOY, bl.IPW(model=KNeighborsClassifier(1)))
    assert "clip=0.1 changed" in repr(bl.balance(study, "treat", TOY, bl.IPW(clip=0.1, model=KNeighborsClassifier(1))))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 3}, "folds= belongs to outcome_model="),
        ({"outcome_model": Ridge(), "folds": 1}, "folds must be"),
        ({"outcome_model": Ridge(), "folds": 51, "cluster": "site"}, "more than the 50 clusters"),
        ({"outcome_model": Ridge(), "folds": 2, "cluster": "treat"}, "arm 0 lie in one fold"),
        ({"outcome_model": Ridge(), "estimator": "weighted"}, "belongs to estimator='augmented'"),
        ({"outcome_model": Ridge}, "Pass an instance"),
        ({"outcome_model": "forest"}, "scikit-learn estimator"),
        ({"outcome_model": LogisticRegression()}, "other values than 0 and 1"),
        ({"outcome_model": LinearSVC()}, "no predict_proba"),
        ({"outcome_model": HistGradientBoostingRegressor(max_iter=-1)}, "Your outcome_model=Hist.*max_iter"),
    ],
)
def test_refusals(study, options, words):
    with pytest.raises(bl.DataError, match=words):
        bl.balance(study, "treat", TOY).effect("y", **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": Ridge()}, "must be a classifier"),
        ({"model": LogisticRegression(), "penalty": 0.1}, "penalty="),
        ({"folds": 3}, "belong to model="),
        ({"cluster": "site"}, "belong to model="),
    ],
)
def test_ipws_refusals(options, words):
    with pytest.raises(bl.DataError, match=words):
        bl.IPW(**options)
