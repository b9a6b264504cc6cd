"""NAWT's rounds against Newton's method on its equation, where the root is about to vanish."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import balancing as bl
from tests.support import NHEFS, quietly


def equation(beta, X, t, alpha):
    """The mean of (t − π) π^α x, and its Jacobian."""
    pi = expit(X @ beta)
    slopes = pi**alpha * (1 - pi) * (alpha * (t - pi) - pi)
    return ((t - pi) * pi**alpha) @ X / len(t), (X.T * slopes) @ X / len(t)


def newton(start, X, t, alpha, reach):
    """The root within `reach` of the start, or None."""
    beta = start
    for _ in range(20):
        value, jacobian = equation(beta, X, t, alpha)
        step = np.linalg.solve(jacobian, -value)
        beta = beta + step
        if np.abs(beta - start).max() > reach:
            return None
        if np.abs(step).max() < 1e-9:
            return beta
    return None


def follow(X, t, goal):
    """The plain fit's root, followed as α grows: the last α that has it, and the root there."""
    alpha, step, beta = 0.0, 0.25, newton(np.zeros(X.shape[1]), X, t, 0, np.inf)
    while alpha < goal and step > 1e-6:
        further = min(alpha + step, goal)
        found = newton(beta, X, t, further, 0.15)
        if found is None:
            step /= 2
        else:
            alpha, beta = further, found
    return alpha, beta


def test_a_resample_fails_only_where_its_root_ends_before_alpha(nhefs):
    terms = pd.get_dummies(nhefs[NHEFS], drop_first=True).astype(float)
    design = np.column_stack([np.ones(len(terms)), (terms - terms.mean()) / terms.std()])
    rng, reached = np.random.default_rng(0), []
    for _ in range(20):
        rows = rng.integers(len(nhefs), size=len(nhefs))
        X, t = design[rows], nhefs.qsmk.to_numpy(dtype=float)[rows]
        last, beta = follow(X, t, 2)
        reached.append(last == 2)
        if last < 2:
            # A root can only end where its Jacobian is singular, so this is no failure of the search.
            curvatures = np.abs(np.linalg.eigvalsh(equation(beta, X, t, last)[1]))
            assert curvatures.min() < 1e-3 * curvatures.max()
            continue
        with quietly():
            fit = bl.balance(nhefs.iloc[rows], "qsmk", NHEFS, bl.NAWT())
        assert fit.model.propensity.to_numpy() == pytest.approx(expit(X @ beta), abs=1e-5)
    assert any(reached)
    assert not all(reached)
