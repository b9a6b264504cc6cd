"""Find which of a declaration's constants come from the sample, and whether their noise can be allowed for.

CVXPY keeps only their values. So we declare the problem twice more, once with other rows in `arm.X` and
`arm.target_X`, and see which constants change. The influence function takes as estimated the terms, linear
combinations of them, and what `arm.split` was given. It cannot allow for any other constant that changes.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from functools import singledispatch
from itertools import permutations, product
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from scipy import sparse

from balancing.data import Study
from balancing.errors import DataError, collected
from balancing.modelling.arm import Arm
from balancing.modelling.constraints import Constraint, declare
from balancing.modelling.influence.loadings import is_loaded, loadings
from balancing.modelling.outcome import Outcome
from balancing.solving.structured.syntax import as_scaling
from balancing.solving.tracing import nodes
from balancing.support.arrays import Array, Lean, is_same
from balancing.support.internals import value_of

Declare: TypeAlias = Callable[[list[Arm]], cp.Problem]
UNTRACED = "a constant in the declaration may come from the sample in a way that cannot be followed"


@singledispatch
def other_rows(X: Any, rows: slice) -> Any:
    """As many rows as these, but not the same ones. If there are no others, they are the first half twice."""
    size = rows.stop - rows.start
    return X[np.arange(size) // 2] if size == len(X) else X[:size] if rows.start else X[-size:]


class Tracer(Arm):
    """An arm that records what a declaration reads of it. If it `is_changed`, it shows other rows as its own."""

    def __init__(self, arm: Arm, is_changed: bool):
        super().__init__(arm.study, arm.label, Outcome(arm.study), arm.signed)
        self.read_study = False
        self.features: list[Array] = []
        self.means: list[Hashable] = []
        self._is_changed = is_changed
        if is_changed:
            self.lean_X = other_rows(arm.study.lean_X, arm.index)

    @property
    def X(self) -> Array:
        return other_rows(self._study.X, self.index) if self._is_changed else super().X

    @property
    def study(self) -> Study:
        self.read_study = True
        return super().study

    @property
    def target_X(self) -> Array:
        return super().target_X * (-2 if self._is_changed and not self._study.target.is_exact else 1)

    def _split(self, features: Array) -> tuple[Array, Array]:
        self.features.append(features.reshape(len(features), -1))
        return super()._split(features)

    def mean(self, column: Hashable) -> cp.Expression:
        self.means.append(column)
        return super().mean(column)

    def means_at_target(self, w: Array) -> Iterator[Array]:
        """The columns, read through `mean`, whose mean under the weights `w` is exactly the target's.

        The number that such a mean was held to presumably came from the target's rows, and so has their noise.
        """
        study, target = self._study, self._study.target_rows
        if len(study.arms) != len(study.groups):
            return
        for column in self.means:
            with suppress(DataError):  # it is missing in some other arm
                values = self._values(column, study.without_losses, study.arms)
                gap = w @ values[self.index] / len(w) - study.shares(target) @ values[target]
                if abs(gap) <= 1e-6 * values.std():
                    yield (values - values[self.index].mean())[:, None]


class Provenance:
    """One more declaration of a problem, on tracers.

    Attributes:
        constants: The values of all its constants.
        weighted: The ids of those that some arm's weights multiply, as in w @ X.
        is_opaque: Whether some function read the whole study, and did not say by `split` what it took.
    """

    def __init__(self, method: Declare, constraints: Sequence[Constraint], tracers: list[Tracer]):
        self.tracers, self.is_opaque = tracers, False
        problem = self._watch(method, tracers)
        roots = [problem.objective, *problem.constraints]
        for tracer, function in product(tracers, constraints):
            roots += self._watch(declare, [function], tracer)
        self.constants = constants_of(*roots)
        self.weighted: set[int] = set()
        for node in nodes(*roots):
            if isinstance(node, MulExpression):
                for factor, other in permutations(node.args):
                    if isinstance(factor, cp.Constant) and any(_unscaled(other) is tracer.w for tracer in tracers):
                        self.weighted.add(id(value_of(factor)))

    def _watch(self, function: Callable[..., Any], *arguments: Any) -> Any:
        before = sum(len(tracer.features) for tracer in self.tracers)
        for tracer in self.tracers:
            tracer.read_study = False
        result = function(*arguments)
        has_split = sum(len(tracer.features) for tracer in self.tracers) > before
        self.is_opaque |= any(tracer.read_study for tracer in self.tracers) and not has_split
        return result


def trace(method: Declare, constraints: Sequence[Constraint], arms: list[Arm]) -> tuple[list[Tracer], str]:
    """Declare the problem again. Returns the arms' tracers, and the reason for a fallback if a constant is untraced."""

    def declared(is_changed: bool) -> Provenance | None:
        try:
            with collected(), np.errstate(all="ignore"):  # the fit has given these warnings already
                return Provenance(method, constraints, [Tracer(arm, is_changed) for arm in arms])
        except Exception:  # a user's code may fail in any way on rows that are not its own
            return None

    # The true rows come last, in case the declaration sets parameters that outlive it.
    changed, true = declared(True), declared(False)
    if true is None:
        return [], UNTRACED
    if changed is None or len(changed.constants) != len(true.constants):
        return true.tracers, UNTRACED
    if true.is_opaque and not arms[0].study.target.is_exact:
        return true.tracers, UNTRACED
    pairs = zip(true.constants, changed.constants, strict=True)
    is_traced = all(_is_traced(value, other, id(value) in true.weighted, arms) for value, other in pairs)
    return true.tracers, "" if is_traced else UNTRACED


def _unscaled(expr: cp.Expression) -> cp.Expression:
    scaling = as_scaling(expr)
    return _unscaled(scaling[0]) if scaling and np.ndim(scaling[1]) == 0 else expr


def constants_of(*roots: Any) -> list[Any]:
    """The values of the constants and parameters in some expressions, and of their variables' bounds."""
    leaves = [node for node in nodes(*roots) if not node.args]
    bounds = [end for leaf in leaves if isinstance(leaf, cp.Variable) for end in leaf.attributes["bounds"] or ()]
    fixed = (each for each in (*leaves, *bounds) if not isinstance(each, cp.Variable))
    return [value_of(each) if isinstance(each, cp.Expression) else each for each in fixed]


def as_columns(value: Any, rows: int) -> Any:
    """A constant as a matrix with this many rows, transposed if need be. None if no axis has that length."""
    if rows not in np.shape(value) or np.ndim(value) > 2:
        return None
    return value.reshape((rows, 1)) if np.ndim(value) == 1 else value if value.shape[0] == rows else value.T


def _is_traced(true: Any, changed: Any, is_weighted: bool, arms: list[Arm]) -> bool:
    """Whether a constant is known or can be taken as estimated, given its values on the true and the changed rows."""
    study = arms[0].study
    if (is_weighted and any(is_same(true, arm.lean_X) for arm in arms)) or _agree(true, changed):
        return True
    # The arms for which it has a value in each row.
    sides = [arm for arm in arms if as_columns(true, len(arm.lean_X)) is not None]
    if sides and study.target.is_exact:
        return True
    if is_weighted and np.shape(true) == np.shape(changed):
        for arm in sides:
            columns, others = (as_columns(each, len(arm.lean_X)) for each in (true, changed))
            rest = np.flatnonzero(~is_loaded(loadings(columns, 1.0, study, arm.index)))
            if not len(rest) or _agree(columns[:, rest], others[:, rest]):
                return True
    if sides or np.ndim(true) != 2 or sparse.issparse(true):
        return False
    # The terms may be stacked for all arms, or lack the rows that have no variable.
    lengths = {sum(len(arm.lean_X) for arm in arms), *(each.size for arm in arms for each in arm.w.variables())}
    if lengths & set(true.shape):
        return (isinstance(true, Lean) and true.is_frozen) or bool(np.isin(np.abs(true), np.abs(study.X)).all())
    return true.shape[0] == true.shape[1] <= len(study.terms)  # a metric on the terms is taken as given


def _agree(first: Any, second: Any) -> bool:
    if first is None or second is None or np.shape(first) != np.shape(second):
        return first is second
    if sparse.issparse(first) or sparse.issparse(second):
        return 0 in first.shape or bool(abs(first - second).max() <= 1e-13)
    if isinstance(first, Lean):
        return is_same(first, second)
    return is_same(first, second) or np.allclose(first, second, rtol=1e-11, atol=1e-13)
