"""Data and shortcuts that many tests share."""

import functools
import warnings
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import expit

import balancing as bl

LALONDE = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
NHEFS = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
TOY = ["a", "b", "flag", "group"]


def least_squares(arm):
    """A user's own method."""
    return cp.Problem(
        cp.Minimize(cp.sum_squares(arm.w / np.sqrt(arm.base)) / arm.w.size),
        [cp.mean(arm.w) == 1, arm.w @ arm.X / arm.w.size == arm.target],
    )


EXACT = {
    "Entropy": bl.Entropy(),
    "Stable": bl.Stable(),
    "Calibration": bl.Calibration("empirical_likelihood"),
    "KDB": bl.KDB(),
    "own": least_squares,
}
APPROXIMATE = {"Direct": bl.Direct(), "Energy": bl.Energy(rank=60), "ARB": bl.ARB(), "DCB": bl.DCB()}
PROPENSITY = {"IPW": bl.IPW(), "CBPS": bl.CBPS(), "NAWT": bl.NAWT(alpha=1), "D2VD": bl.D2VD()}
METHODS = EXACT | APPROXIMATE | PROPENSITY


def toy(n=400, seed=0, arms=2):
    """Mild confounding by two numbers, a flag and a factor. The effect of each further arm is 2."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=n), rng.integers(18, 100, n)
    flag, group = rng.integers(0, 2, n), rng.choice(["north", "south", "west"], n)
    index = 0.5 * a + (b - 60) / 100 + 0.3 * flag - 0.3 * (group == "west") - 0.4
    treat = rng.binomial(arms - 1, expit(index))
    y = 2 * a + b / 20 + 1.5 * flag + 1.5 * (group == "west") + 2 * treat + rng.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "flag": flag, "group": group, "treat": treat, "y": y})


def fit_with(method, data, covariates=TOY, treatment="treat", y="y", **options):
    """`balance`, with the outcome and the estimand that the method needs."""
    if getattr(method, "needs_outcome", False):
        options.setdefault("outcome", y)
    if isinstance(method, bl.D2VD):
        options.setdefault("estimand", "ATE")
    return bl.balance(data, treatment, covariates, method, **options)


@functools.cache
def clean_fit(name):
    return fit_with(METHODS[name], toy())


def point(fit, outcome="y", **options):
    return fit.effect(outcome, se="none", **options).estimate


def unadjusted(fit, outcome="y", **options):
    """The method's own estimate, without the default's adjustment."""
    return point(fit, outcome, estimator="augmented" if fit.method.needs_outcome else "weighted", **options)


def assert_same_weights(first, second, atol=1e-6):
    first, second = (getattr(each, "weights", each) for each in (first, second))
    np.testing.assert_allclose(np.asarray(first), np.asarray(second), atol=atol, rtol=1e-6)


@contextmanager
def quietly():
    """Allow our own warnings. Any other is still an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bl.BalanceWarning)
        yield


def followed(n=400, seed=0, arms=2):
    """`toy`, with a 0/1 outcome, a count, tied and censored times, and clusters within strata."""
    data, rng = toy(n, seed, arms), np.random.default_rng([seed, 1])
    risk = 0.5 * data.a - 0.4 * data.treat
    life, seen = rng.exponential(np.exp(-risk)).round(1), rng.exponential(3, n).round(1)
    data = data.assign(time=np.minimum(life, seen), event=1 * (life <= seen), site=np.arange(n) // 8)
    return data.assign(ill=1 * (rng.random(n) < expit(risk)), visits=rng.poisson(np.exp(risk)), region=data.site % 3)


def numbers(estimate):
    """An Estimate as a row of `effects`."""
    return [estimate.estimate, estimate.se, *estimate.ci, estimate.p_value]


def poll(n=900, seed=0):
    """A sample with too many women and old people. `wt` has its sampling weights."""
    rng = np.random.default_rng(seed)
    years = rng.integers(18, 90, n)
    data = pd.DataFrame({"sex": rng.choice(["F", "M"], n, p=[0.6, 0.4]), "years": years, "wt": rng.uniform(1, 3, n)})
    data["age"] = np.where(years < 40, "young", "old")
    data["region"] = rng.choice(["north", "south", "west"], n, p=[0.5, 0.3, 0.2])
    return data.assign(y=years / 20 + (data.sex == "F") + 3 * (data.region == "west") + rng.normal(size=n))


def raked(data, target, base=None):
    """Iterative proportional fitting. A key is a column or a tuple of them, and the figures are on any scale."""
    weights = np.ones(len(data)) if base is None else np.array(base, dtype=float)
    cells = {key: data[list(key)].apply(tuple, axis=1) if isinstance(key, tuple) else data[key] for key in target}
    members = [
        (np.array([cell == level for cell in cells[key]]), figure / sum(dict(figures).values()))
        for key, figures in target.items()
        for level, figure in dict(figures).items()
    ]
    for rows, share in members * 300:
        weights[rows] *= share * len(data) / weights[rows].sum()
    return weights


def share_of(fit, rows):
    return np.average(rows, weights=fit.weights)


def cohort(n=600, seed=0):
    """`followed`, with a dose, a second period, lost outcomes and sampling weights. Each outcome has its own effects.

    A unit of the dose adds 1 to `response`. `later` is raised by `treat` and drives `again`; their effects on `end` are
    3 and 1. `kept` is `y` where it was `seen`.
    """
    data, rng = followed(n, seed), np.random.default_rng([seed, 2])
    data["dose"] = 0.3 * data.a + 0.4 * data.flag + rng.normal(size=n)
    data["later"] = 0.5 * data.a + data.treat + rng.normal(size=n)
    data["again"] = 1 * (rng.random(n) < expit(0.6 * data.later - 0.3))
    data["seen"] = rng.random(n) < expit(1.3 + 0.6 * data.a - 0.5 * data.treat)
    data["s"] = rng.uniform(0.5, 2, n)
    response, end = data.y - 2 * data.treat + data.dose, data.y + data.later + data.again
    return data.assign(response=response, end=end, kept=data.y.where(data.seen))


PERIODS = [TOY, ["later"]]
DESIGNS = {
    "by": lambda data, method, **more: bl.balance(data, "treat", TOY, method, by="flag", **more),
    "ADRF": lambda data, method, **more: bl.balance(data, "dose", TOY, method, estimand="ADRF", **more),
    "over_time": lambda data, method, **more: bl.balance_over_time(data, ["treat", "again"], PERIODS, method, **more),
    "observed": lambda data, method, **more: bl.balance(data, "treat", TOY, method, observed="seen", **more),
}
OUTCOMES = {"by": "y", "ADRF": "response", "over_time": "end", "observed": "kept"}


def entropy_weights(Z, base=None):
    """Those with mean 1 that give each column the mean 0, by plain Newton steps on the dual."""
    Z, y = np.asarray(Z, dtype=float), np.zeros(np.shape(Z)[1])
    Z = Z / np.abs(Z).max(axis=0)
    for _ in range(30):
        p = np.exp(Z @ y) * (1 if base is None else np.asarray(base))
        p /= p.sum()
        y -= np.linalg.lstsq(np.cov(Z.T, aweights=p, ddof=0), p @ Z, rcond=1e-10)[0]
    assert np.abs(p @ Z).max() < 1e-10
    return p * len(p)


def dummies(data, columns=TOY):
    return pd.get_dummies(data[columns], drop_first=True).astype(float)


def chances(flag, X, s=None):
    """Each row's chance of its own value of a 0/1 column, from statsmodels' logistic regression."""
    import statsmodels.api as sm

    X = np.column_stack([np.ones(len(flag)), X])
    fitted = sm.GLM(np.asarray(flag, dtype=float), X, sm.families.Binomial(), var_weights=s).fit(tol=1e-12).predict()
    return np.where(flag, fitted, 1 - fitted)


PANEL = {"unit": "id", "time": "t"}


def panel(units=160, cohorts=(2, 4), periods=5, seed=0):
    """Staggered adoption. `a` changes with time and `b` does not, and the trends depend on both. `g` is the cohort."""
    rng, t = np.random.default_rng(seed), np.arange(periods)
    a, b = rng.normal(size=(units, 1)) + rng.normal(size=(units, periods)) / 5, rng.normal(size=(units, 1))
    odds = np.column_stack([np.full(units, 0.7), *[0.3 * a[:, 0]] * len(cohorts)])
    g = np.array([periods, *cohorts])[(odds + rng.gumbel(size=odds.shape)).argmax(axis=1), None]
    y = b + t * (a[:, :1] + b) / 2 + (t >= g) * (1 + t - g + b / 2 + g) + rng.normal(size=a.shape)
    unit = np.arange(units)[:, None]
    columns = {"id": unit, "t": t, "d": 1 * (t >= g), "g": g, "a": a, "b": b, "y": y, "s": 1 + unit % 3, "c": unit % 16}
    return pd.DataFrame({name: np.broadcast_to(each, a.shape).ravel() for name, each in columns.items()})
