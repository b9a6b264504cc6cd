"""A propensity model with more conditions than coefficients. It is not convex, so SciPy fits it."""

from dataclasses import replace

import numpy as np

from balancing.errors import SolveError
from balancing.methods.propensity.nawt_root import Omega
from balancing.modelling import Logit, gram, whitener


def overidentified(start: Logit, balance: Omega, features: np.ndarray | None, updates: bool) -> Logit:
    """GMM on the score and on the balance of some features, or else of the design, from the exactly identified fit.

    `balance` is the ω that makes a score a balance condition. The conditions' covariance is that at the start, unless
    it `updates` with the coefficients.
    """
    from scipy.optimize import least_squares

    assert start.omega is not None
    study, s, conditions = start.study, start.study.shares(), (start.omega, balance)
    # An orthonormal basis of the design: collinear terms would repeat conditions.
    basis = whitener(gram(study.design, s))
    X = study.design @ basis
    columns = X, X if features is None else features @ whitener(gram(features, s))

    def blocks(step: np.ndarray) -> list[tuple[np.ndarray, Logit]]:
        models = (replace(start, beta=start.beta + basis @ step, omega=omega) for omega in conditions)
        return list(zip(columns, models, strict=True))

    def covariance(step: np.ndarray) -> np.ndarray:
        """Of the conditions, with t integrated out: equation 57, whose first block needs ω²."""
        return gram(np.hstack([Z * (each.power(0.5, 0.5) * each.omegas())[:, None] for Z, each in blocks(step)]), s)

    zero = np.zeros(X.shape[1])
    weighting = whitener(covariance(zero))

    def moments(step: np.ndarray) -> np.ndarray:
        found = np.concatenate([(s * each.scores()[0]) @ Z for Z, each in blocks(step)]) @ weighting
        if not updates:
            return found
        try:
            return np.linalg.solve(np.linalg.cholesky(weighting.T @ covariance(step) @ weighting), found)
        except np.linalg.LinAlgError:  # the step is too long, and SciPy will shorten it
            return found * np.nan

    def jacobian(step: np.ndarray) -> np.ndarray:
        return weighting.T @ np.vstack([gram(Z, s * each.scores()[1], X) for Z, each in blocks(step)])

    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-12, "max_nfev": 2000}
    result = least_squares(moments, zero, "3-point" if updates else jacobian, **tolerances)
    if not result.success or result.optimality > 1e-6:
        raise SolveError(f"NAWT's over-identified GMM did not converge: {result.message} Use overidentified=False.")
    return Logit(study, start.beta + basis @ result.x, omega=None)
