"""Restate a declaration in the weights themselves, whatever variables it was typed in.

The weights may be `n * p`, or `B @ theta`, or `exp(B @ theta)`. Afterwards each arm has one variable with an entry for
each row, which stands wherever the declaration read the rows. The constants are still the declaration's own objects.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from balancing.modelling.arm import Arm
from balancing.solving.structured.reader import entries_of
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.tracing import is_fixed, linearised, rebuilt
from balancing.support.arrays import Array
from balancing.support.bases import dense
from balancing.support.internals import evaluated


class Basis(NamedTuple):
    """An arm's weights as a function of z = B θ + offset, row by row. θ is all the problem's variables, end to end."""

    z: cp.Expression
    B: Any
    offset: Array


class Restated:
    """Some `roots`, which are an objective and constraints, in one variable for each arm: its `weights`.

    If the problem's `coefficients` are given, each of those variables stands for the z of the arm's basis.
    """

    def __init__(self, roots: Sequence[Any], arms: list[Arm], coefficients: Sequence[cp.Variable] = ()):
        self.arms, self.coefficients = arms, coefficients
        self.bases = [_basis(arm.w, coefficients) for arm in arms if coefficients]
        is_own = [isinstance(arm.w, cp.Variable) and not coefficients for arm in arms]
        self.weights = [
            arm.w if own else cp.Variable(arm.w.size, name="w") for arm, own in zip(arms, is_own, strict=True)
        ]
        originals = [basis.z for basis in self.bases] or [arm.w for arm in arms]
        new: dict[int, Any] = {id(old): w for old, w in zip(originals, self.weights, strict=True)}
        for old, w in zip(originals, self.weights, strict=True):
            with suppress(Unrecognised, ValueError):
                (variable,) = old.variables()
                if variable.shape == w.shape and variable is not w and not coefficients:
                    entries = entries_of(old, w.size)
                    new[id(variable)] = (w - entries.offset) / entries.scale
        self.roots = [rebuilt(root, new, self._through_basis if coefficients else None) for root in roots]

    def _through_basis(self, node: Any) -> Any:
        """A part that is typed in the coefficients, in terms of z if it is a function of the rows."""
        is_in_coefficients = {each.id for each in node.variables()} <= {each.id for each in self.coefficients}
        if not (isinstance(node, cp.Expression) and node.args and is_in_coefficients):
            return node
        rules: list[Callable[..., Any]] = [_squares] if isinstance(node, QuadForm) else []
        if node.is_affine() and node.ndim <= 1:
            rules = [_rows, _total] if type(node) is MulExpression else [_rows]
        for arm, basis, z in zip(self.arms, self.bases, self.weights, strict=True):
            for rule in rules:
                found = rule(node, self.coefficients, arm, basis.B, z - basis.offset if basis.offset.any() else z)
                if found is not None:
                    return found
        return node


def _basis(w: cp.Expression, coefficients: Sequence[cp.Variable]) -> Basis:
    z = w
    while not z.is_affine():
        moving = [arg for arg in z.args if not is_fixed(arg)]
        if len(moving) > 1 or moving[0].shape != w.shape or type(z) is MulExpression:
            raise Unrecognised("a weight is not a function of its own row's linear predictor")
        z = moving[0]
    return Basis(z, *linearised(z, coefficients))


def _rows(node: cp.Expression, theta: Sequence[cp.Variable], arm: Arm, B: Any, Btheta: cp.Expression) -> Any:
    """B θ again, with each row scaled and shifted."""
    if node.shape != Btheta.shape:
        return None
    slopes, offset = linearised(node, theta)
    squares = (B * B).sum(axis=1)
    scale = (slopes * B).sum(axis=1) / np.where(squares, squares, 1)
    if abs(slopes - sparse.diags_array(scale) @ B).max() > 1e-9 * abs(slopes).max():
        return None
    return cp.multiply(scale, Btheta) + offset


def _total(node: cp.Expression, theta: Sequence[cp.Variable], arm: Arm, B: Any, Btheta: cp.Expression) -> Any:
    """The weights' total, or the terms', with the rows summed beforehand."""
    A = np.ones((B.shape[0], 1)) if node.size == 1 else arm.lean_X
    if node.size != A.shape[1]:
        return None
    slopes, offset = linearised(node, theta)
    found = combination(dense(slopes), [dense(A).T @ B])
    return None if found is None else found[0] * (Btheta @ (A if node.ndim else A[:, 0])) + offset.reshape(node.shape)


def _squares(node: cp.Expression, theta: Sequence[cp.Variable], arm: Arm, B: Any, Btheta: cp.Expression) -> Any:
    """θᵀHθ, where H is made from BᵀB and a ridge."""
    x, H = node.args
    if x.size != B.shape[1] or not isinstance(x, cp.Variable):
        return None
    found = combination(dense(evaluated(H)), [dense(B.T @ B), np.eye(x.size)])
    return None if found is None else found[0] * cp.sum_squares(Btheta) + abs(found[1]) * cp.sum_squares(x)


def combination(values: Array, parts: list[Array]) -> Array | None:
    """The multiples of some arrays whose sum is `values`, if there are any."""
    columns = np.column_stack([np.ravel(each) for each in parts])
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    if not np.isfinite(sizes).all():
        return None
    found = np.linalg.lstsq(columns / sizes, np.ravel(values), rcond=1e-10)[0] / sizes
    return found if np.abs(columns @ found - np.ravel(values)).max() <= 1e-8 * np.abs(values).max() else None
