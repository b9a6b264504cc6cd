"""Double selection: choose an outcome model's terms by how they predict the outcome, and also the treatment.

A screen of the outcome alone may drop a term with a small coefficient. If that term is also very imbalanced, leaving it
out biases the estimate.
"""

import numpy as np

from balancing.data import Study, overridable
from balancing.modelling.arm import Arm
from balancing.modelling.toolkit.lasso import Screen, centred, plug_in_level, screen
from balancing.support.arrays import Array, gram, norm
from balancing.support.symmetric import solve_symmetric

CLEAR = 2  # times the screen's threshold: a term so strong is hardly ever missed
SURPRISING = 3  # standard errors


def double_selection(M: Array, arm: Arm, found: Screen, parents: list[list[int]]) -> Array:
    """Choose the columns of M for an arm's outcome model, after Belloni, Chernozhukov and Hansen (2014).

    To the columns that predict the outcome, it adds those that tell the arm's rows from the target's. The added columns
    cost precision, so they are left out if there is no sign of a weak confounder. That is so when every predictor is
    far above the screen's threshold, and the added columns barely move the prediction for the target.

    Args:
        M: The candidate features of all the study's rows, centred on the target, such as `polynomial` gives.
        arm: The arm whose outcomes are modelled.
        found: The result of `screen` on the arm's rows of M and its outcomes.
        parents: For each column that is a product, the columns that it brings along, as for `screen`.

    Returns:
        The indices of the chosen columns.
    """
    own = M[arm.index]
    imbalanced = imbalanced_columns(arm.study, M, arm, parents)
    both = np.union1d(found.kept, imbalanced[np.ptp(own[:, imbalanced], axis=0) > 1e-9])
    if len(both) == len(found.kept) or not _is_clear_cut(own, arm, found, parents):
        return both
    (few, _), (many, residuals) = (_regression(own[:, kept], arm.y, arm.base) for kept in (found.kept, both))
    noise = norm((many - few) * residuals) * np.sqrt(len(own) / max(len(own) - len(both) - 1, 1))
    move = abs((many - few) @ (arm.y - arm.y.mean()))
    return both if move > SURPRISING * noise + 1e-6 * found.noise else found.kept


@overridable
def imbalanced_columns(study: Study, M: Array, arm: Arm, parents: list[list[int]]) -> Array:
    """The columns that tell the arm's rows from the target's."""
    is_own, is_compared = np.zeros((2, study.size), dtype=bool)
    is_own[arm.index] = is_compared[arm.index] = is_compared[study.target_rows] = True
    rows, s = slice(None) if is_compared.all() else is_compared, study.base()[is_compared]
    return screen(M[rows], 1.0 * is_own[rows], s / s.mean(), parents).kept


def _is_clear_cut(own: Array, arm: Arm, found: Screen, parents: list[list[int]]) -> bool:
    """Whether all terms passed the screen by far. If one only just passed, others have probably only just failed."""
    sd = np.sqrt(np.mean(np.square(centred(own[:, found.kept], arm.y, arm.base)[0]), axis=0))
    is_parent = np.isin(found.kept, [parent for term in found.kept for parent in parents[term]])
    strengths = np.abs(found.coefficients * sd)[~is_parent] / found.noise
    return bool(len(strengths) and strengths.min() > CLEAR * plug_in_level(*own.shape))


def _regression(X: Array, y: Array, s: Array) -> tuple[Array, Array]:
    """Each outcome's weight in the least-squares prediction at 0, and the residuals."""
    p = s / s.sum()
    mean = p @ X
    Z, y = X - mean, y - p @ y
    at_zero, slopes = solve_symmetric(gram(Z, p), np.column_stack([-mean, (p * y) @ Z])).T
    return p * (1 + Z @ at_zero), y - Z @ slopes
