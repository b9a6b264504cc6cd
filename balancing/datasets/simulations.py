"""The papers' simulations.

Each returns a DataFrame with the covariates `x1`, `x2`, …, the treatment `treat` and the outcome `y`.
`frame.attrs` has `covariates`, and the sample's true `ATT` and `ATE`. `seed` is anything that
`numpy.random.default_rng` takes.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from balancing.support.arrays import Array
from balancing.support.options import check_choice, check_count, check_number

KANG_SCHAFER_TREATMENT = np.array([-1, 0.5, -0.25, -0.1])
KANG_SCHAFER_OUTCOME = np.array([27.4, 13.7, 13.7, 13.7])


def _frame(X: Array, treated: Array, untreated_outcome: Array, effect: Array | float) -> pd.DataFrame:
    """A simulation's DataFrame, with its true effects in `attrs`."""
    names = [f"x{number}" for number in range(1, X.shape[1] + 1)]
    effects = np.broadcast_to(effect, len(X))
    columns = {
        **dict(zip(names, X.T, strict=True)),
        "treat": treated.astype(int),
        "y": untreated_outcome + treated * effects,
    }
    frame = pd.DataFrame(columns)
    frame.attrs = {"covariates": names, "ATT": float(effects[treated].mean()), "ATE": float(effects.mean())}
    return frame


def _generator(n: int, seed: Any) -> np.random.Generator:
    check_count("n", n, least=10)
    return np.random.default_rng(seed)


def _standardised(X: Array) -> Array:
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)


def _kang_schafer(X: Array) -> Array:
    """Kang and Schafer's (2007) nonlinear transforms of four covariates."""
    x1, x2, x3, x4 = X.T
    return np.column_stack([np.exp(x1 / 2), x2 / (1 + np.exp(x1)) + 10, (x1 * x3 / 25 + 0.6) ** 3, (x2 + x4 + 20) ** 2])


def kdb_simulation_1(
    n: int = 200, *, treatment: str = "X", outcome: str = "X", variance: float = 10, seed: Any = 0
) -> pd.DataFrame:
    """Simulation 1 of the KDB paper, after Kang and Schafer (2007). The effect is 20.

    `treatment` and `outcome` say whether each is linear in the observed covariates, "X", or in hidden
    transforms of them, "U". `variance` is the noise's.
    """
    check_choice("treatment", treatment, ("X", "U"))
    check_choice("outcome", outcome, ("X", "U"))
    check_number("variance", variance)
    rng = _generator(n, seed)
    X = rng.normal(size=(n, 4))
    drivers = {"X": X, "U": _standardised(_kang_schafer(X))}
    treated = rng.random(n) < expit(drivers[treatment] @ KANG_SCHAFER_TREATMENT)
    return _frame(X, treated, 210 + drivers[outcome] @ KANG_SCHAFER_OUTCOME + rng.normal(0, variance**0.5, n), 20)


def kdb_simulation_2(n: int = 200, *, hidden: bool = False, seed: Any = 0) -> pd.DataFrame:
    """Simulation 2 of the KDB paper: the outcome also depends on a hidden product and square. The effect is 10.

    `hidden=True` adds those two as `x5` and `x6`, though not to `attrs["covariates"]`.
    """
    check_choice("hidden", hidden, (True, False))
    rng = _generator(n, seed)
    treated = rng.random(n) < 0.5
    first, second, x3, x4 = rng.normal(size=(4, n))
    shift, correlation = np.where(treated, 0, 0.8), np.where(treated, 0.5, 0.7)
    x1, x2 = 1 + shift + first, 2 + shift + correlation * first + np.sqrt(1 - correlation**2) * second
    X = _standardised(np.column_stack([x1, x2, x3, x4, x1 * x2, x3**2]))
    frame = _frame(X[:, :4], treated, X @ [20, 10, 5, 5, 1, 2] + rng.normal(0, 10**0.5, n), 10)
    return frame.assign(x5=X[:, 4], x6=X[:, 5]) if hidden else frame


def dcb_simulation(
    n: int = 2000,
    p: int = 50,
    *,
    treatment: str = "logit",
    outcome: str = "linear",
    confounding_rate: float = 0.8,
    confounding_strength: float = 1,
    seed: Any = 0,
) -> pd.DataFrame:
    """The simulation of the DCB papers. The effect varies, and the papers' truth is `attrs["ATT"]`.

    `treatment` is "logit" or "misspecified", and `outcome` "linear" or "nonlinear". The first
    `confounding_rate × p` covariates drive the treatment; the even ones drive the outcome.
    """
    check_count("p", p, least=2)
    check_choice("treatment", treatment, ("logit", "misspecified"))
    check_choice("outcome", outcome, ("linear", "nonlinear"))
    check_number("confounding_rate", confounding_rate, below=1 + 1e-12)
    check_number("confounding_strength", confounding_strength)
    rng = _generator(n, seed)
    X = rng.normal(size=(n, p))
    index = confounding_strength * X[:, : round(p * confounding_rate)].sum(axis=1) + rng.normal(size=n)
    treated = rng.random(n) < expit(index) if treatment == "logit" else index > 0
    even = X[:, 1::2]
    y = even @ np.arange(1, p // 2 + 1) + rng.normal(0, 3**0.5, n)
    if outcome == "nonlinear":
        y += p / 2 * (X[:, :-1:10] * (X[:, :-1:10] + X[:, 1::10])).sum(axis=1)
    return _frame(X, treated, y, 1 + even.sum(axis=1))


def nawt_simulation(n: int = 1000, *, scenario: str = "a", seed: Any = 0) -> pd.DataFrame:
    """The simulation of the NAWT paper. The effect is 10.

    In scenario "a" the propensity model is right. In "b" only transforms of the covariates are seen,
    and "c" is "b" with the treatment's coefficients negated.
    """
    check_choice("scenario", scenario, ("a", "b", "c"))
    rng = _generator(n, seed)
    X = rng.normal(size=(n, 4))
    treated = rng.random(n) < expit((1 if scenario == "c" else -1) * X @ KANG_SCHAFER_TREATMENT)
    seen = X if scenario == "a" else _kang_schafer(X)
    return _frame(seen, treated, 210 + X @ KANG_SCHAFER_OUTCOME + rng.normal(size=n), 10)


def d2vd_simulation(
    n: int = 1000, p: int = 50, *, treatment: str = "logit", effect: float = 1, seed: Any = 0
) -> pd.DataFrame:
    """The simulation of the D2VD paper, which calls the rows m and the covariates n.

    A fifth of the covariates are confounders and a fifth are adjustment variables: `attrs` lists
    them as `confounders` and `adjustments`. The paper does not give the outcome's coefficients. Ours
    are 0.3 × U(0.5, 1) on the later half of the confounders, and ±U(0.5, 1) on the adjustment variables.
    """
    check_count("p", p, least=10)
    check_choice("treatment", treatment, ("logit", "misspecified"))
    rng = _generator(n, seed)
    X, k = rng.normal(size=(n, p)), p // 5
    index = X[:, :k].sum(axis=1)
    treated = rng.random(n) < expit(index) if treatment == "logit" else index > 0.5
    confounding = X[:, k // 2 - 1 : k] @ (0.3 * rng.uniform(0.5, 1, k - k // 2 + 1))
    adjustment = X[:, k : 2 * k] @ (rng.choice([-1, 1], k) * rng.uniform(0.5, 1, k))
    frame = _frame(X, treated, confounding + adjustment + rng.normal(0, 2**0.5, n), effect)
    names = frame.attrs["covariates"]
    frame.attrs |= {"confounders": names[:k], "adjustments": names[k : 2 * k]}
    return frame
