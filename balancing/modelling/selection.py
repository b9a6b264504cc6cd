"""Double selection: the imbalanced terms that an outcome model needs, though a screen of the outcome drops them."""

import numpy as np

from balancing.modelling.arm import Arm
from balancing.modelling.lasso import Screen, centred, plug_in_level, screen
from balancing.support.arrays import Array, gram, norm
from balancing.support.symmetric import solve_symmetric

CLEAR = 2  # times the screen's threshold: a term so strong is hardly ever missed
SURPRISING = 3  # standard errors


def double_selection(M: Array, arm: Arm, found: Screen, parents: list[list[int]]) -> Array:
    """The columns of M that the outcome's screen `found`, and those that tell the arm from the target.

    M has all the study's rows, centred on the target. The second set costs precision, so it is left out if there is
    no sign of a weak confounder: every term that was found is far above the screen's threshold, and the second set
    does not move the prediction for the target. After Belloni, Chernozhukov and Hansen (2014).
    """
    own = M[arm.index]
    imbalanced = _imbalanced(M, arm, parents)
    both = np.union1d(found.kept, imbalanced[np.ptp(own[:, imbalanced], axis=0) > 1e-9])
    if len(both) == len(found.kept) or not _is_clear_cut(own, arm, found, parents):
        return both
    (few, _), (many, residuals) = (_regression(own[:, kept], arm.y, arm.base) for kept in (found.kept, both))
    noise = norm((many - few) * residuals) * np.sqrt(len(own) / max(len(own) - len(both) - 1, 1))
    move = abs((many - few) @ (arm.y - arm.y.mean()))
    return both if move > SURPRISING * noise + 1e-6 * found.noise else found.kept


def _imbalanced(M: Array, arm: Arm, parents: list[list[int]]) -> Array:
    study = arm.study
    if not study.target.has_rows:
        return np.arange(M.shape[1])
    is_own, is_compared = np.zeros((2, study.size), dtype=bool)
    is_own[arm.index] = is_compared[arm.index] = is_compared[study.target_rows] = True
    rows, s = slice(None) if is_compared.all() else is_compared, study.base()[is_compared]
    return screen(M[rows], 1.0 * is_own[rows], s / s.mean(), parents).kept


def _is_clear_cut(own: Array, arm: Arm, found: Screen, parents: list[list[int]]) -> bool:
    """Where one term has only just passed the screen, others have probably only just failed it."""
    spread = np.sqrt(np.mean(np.square(centred(own[:, found.kept], arm.y, arm.base)[0]), axis=0))
    is_parent = np.isin(found.kept, [parent for term in found.kept for parent in parents[term]])
    strengths = np.abs(found.coefficients * spread)[~is_parent] / found.noise
    return bool(len(strengths) and strengths.min() > CLEAR * plug_in_level(*own.shape))


def _regression(X: Array, y: Array, s: Array) -> tuple[Array, Array]:
    """Each outcome's weight in the least-squares prediction at 0, and the residuals."""
    p = s / s.sum()
    mean = p @ X
    Z, y = X - mean, y - p @ y
    at_zero, slopes = solve_symmetric(gram(Z, p), np.column_stack([-mean, (p * y) @ Z])).T
    return p * (1 + Z @ at_zero), y - Z @ slopes
