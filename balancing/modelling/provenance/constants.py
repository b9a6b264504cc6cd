"""Sort a declaration's constants into those that are estimated, those that are known, and any that are neither.

The target's mean in a gap is estimated (see `gaps.py`). Any other constant is known if it stays as it is in a changed
sample, or belongs to its own row. A constant that only sets the units of a gap changes with the sample, but too little
to matter, and is taken as known too.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Inequality

from balancing.data.features import table_of
from balancing.errors import BalancingError
from balancing.modelling.provenance.gaps import Gaps
from balancing.modelling.provenance.loadings import multiple_of
from balancing.modelling.provenance.redeclaring import (
    ChangedSample,
    Declaration,
    WholeStudy,
    follows_its_rows,
    is_unchanged,
    values_in,
)
from balancing.modelling.provenance.restating import Restated, combination
from balancing.modelling.provenance.totals import Columns, Extended, totals_of
from balancing.solving.convexity import quoted
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.tracing import is_fixed, nodes, rebuilt
from balancing.support.arrays import Array, is_repeated, sum_of_squares
from balancing.support.bases import dense
from balancing.support.coded import Coded
from balancing.support.internals import evaluated
from balancing.support.rows import gather

UNTRACED = "a constant in the declaration may come from the sample in a way that cannot be followed"
WIDE, MOST_CELLS = 100, 100_000_000
SLIGHT = 0.3  # of a gap's standard error: a tolerance that changes less than this with the sample adds little noise


class Provenance:
    """Where the constants of a problem come from. `roots` are its objective and constraints, as they were typed.

    Attributes:
        estimated: For each arm, the features whose means in the target the problem holds.
        kernels: For each arm, the matrices M of any terms  Σ shares × M w  that run over the target's rows.
        has_plain_gaps: Whether some gap was typed in plain numbers, which a resample may not change.
        named: The parts that hold numbers which are taken as known, nearly as they were typed.
    """

    def __init__(self, roots: list[Any], problem: Restated, declaration: Declaration):
        self._roots, self._problem, self._declaration, self._arms = roots, problem, declaration, problem.arms
        self._totals = totals_of(problem)
        self._extended = [
            {k: self._extend(part.matrix, k, partial(self._total_on_all_rows, number, k)) for k, part in parts.items()}
            for number, (_, parts, _) in enumerate(self._totals)
        ]
        self.gaps = Gaps(problem.roots, self._totals, self._extended)
        self.estimated: list[list[Columns]] = [[] for _ in self._arms]
        for is_gap, parts in zip(self.gaps.is_gap, self._extended, strict=True):
            for place, each in parts.items():
                self.estimated[place] += each.columns(is_gap)
        self.has_plain_gaps = any(
            is_gap.any() and not each.is_given and each.spread.any()
            for is_gap, parts in zip(self.gaps.is_gap, self._extended, strict=True)
            for each in parts.values()
        )
        self.named = [_words(roots[each.root] if each.root else each.expr) for each in self.gaps.others]
        # The constants that are accounted for, by id. Those that restating has used up were the basis, or made from it.
        self._explained = {*map(id, nodes(*roots))} - {*map(id, nodes(*problem.roots))} if problem.bases else set()
        self._explain(*self.gaps.gaps)
        self.kernels: list[list[Array]] = [[] for _ in self._arms]
        for node in nodes(problem.roots[0]):
            if isinstance(node, QuadForm):
                self._add_kernel(node)

    def basis_in_target(self, place: int) -> Extended:
        """An arm's basis, on all the rows."""
        B = self._problem.bases[place].B
        return self._extend(Coded.of(B), place, lambda whole: Coded.of(whole.bases[place].B))

    def explain_coefficients(self, is_explained: Any) -> None:
        """Say which constants of the objective the caller has allowed for, given a function of their values."""
        self._explain(*(node for node in self._roots[0].constants() if is_explained(evaluated(node))))

    def reason_to_resample(self) -> str:
        """Compare the problem with its declaration on a changed sample. It may add to what is `named`."""
        # The true rows come last, in case the declaration sets parameters that outlive it.
        arms: Any = [ChangedSample(arm) for arm in self._arms], [arm.anew() for arm in self._arms]
        try:
            values = [list(values_in(self._roots, self._declaration.roots(each) or [])) for each in arms]
        except ValueError:
            return UNTRACED
        units = dict(self._units())
        for (node, changed), (_, true) in zip(*values, strict=True):
            if id(node) in self._explained and id(node) not in units and is_fixed(node):
                continue
            if self._declaration.was_fed and np.size(true) > 1 and np.ptp(dense(true)):
                return UNTRACED
            if is_unchanged(true, changed) or any(follows_its_rows(true, changed, arm) for arm in self._arms):
                continue
            holder, allowed = units.get(id(node), (None, 0.0))
            if not (allowed is np.inf or is_unchanged(true, changed, allowed)):
                return UNTRACED
            self.named.append(_words(holder))
        return UNTRACED if self._declaration.was_fed and self.gaps.others else ""

    def _explain(self, *parts: cp.Expression) -> None:
        self._explained |= {*map(id, nodes(*parts))}

    def _units(self) -> Iterator[tuple[int, tuple[Any, Any]]]:
        """The constants that are a metric on gaps, or a tolerance on them, with what holds each and its leeway."""
        for node in nodes(*self._problem.roots):
            fixed, moving = ([arg for arg in node.args if is_fixed(arg) == side] for side in (True, False))
            if not (len(fixed) == len(moving) == 1 and self.gaps.only_gaps_in(moving[0])):
                continue
            (constant,), (gap,) = fixed, moving
            # A few combinations of the gaps leave the others open, so their noise would count.
            is_selection = type(node) is MulExpression and gap.is_affine() and node.size < gap.size
            if isinstance(node, MulExpression | DivExpression | QuadForm | MatrixFrac):
                yield from ((id(each), (node, 0.0 if is_selection else np.inf)) for each in nodes(constant))
            elif isinstance(node, Inequality) and type(gap) is cp.abs and gap.args[0].is_affine():
                errors = self.gaps.errors_of(gap.args[0])
                yield id(constant), (node, SLIGHT * np.where(errors, errors, np.inf))

    def _add_kernel(self, node: QuadForm) -> None:
        """Allow for the linear term that makes  wᵀKw  a distance from the target: the target's mean of K's columns."""
        ids = {each.id for each in node.variables()}
        places = [place for place, w in enumerate(self._problem.weights) if w.id in ids]
        if node.args[0].size != sum(self._arms[place].w.size for place in places):
            return
        if len(places) > 1:  # a distance between the arms
            return self._explain(node.args[1])
        (place,), arm = places, self._arms[places[0]]
        K = self._kernel_on_all_rows(node, arm.index)
        if K is not None:
            rows = K[arm.study.target_rows]
            means = arm.study.shares(arm.study.target_rows) @ rows
            for total in (each for each in self._totals if each.node.size == 1 and list(each.parts) == places):
                matrix, scale = total.parts[place]
                found = None if is_repeated(matrix) else combination(dense(matrix), [means, np.ones(len(means))])
                if found is not None:
                    self.kernels[place].append(found[0] * np.sum(scale) * self._slope_in(total.node) * rows)
                    return self._explain(node.args[1], total.node)
        self.named.append(_words(node))

    def _kernel_on_all_rows(self, node: QuadForm, rows: slice) -> Array | None:
        """Some multiple of the kernel between all the rows and an arm's."""
        if self._whole is None:
            return None
        ours, theirs = ([each for each in nodes(p.roots[0]) if type(each) is type(node)] for p in self._both)
        own, K = (dense(evaluated(each[[id(one) for one in ours].index(id(node))].args[1])) for each in (ours, theirs))
        if len(ours) != len(theirs) or len(K) != self._arms[0].study.size:
            return None
        K, apart = K[:, rows].copy(), 1 - np.eye(len(own))  # the diagonal may hold a ridge
        return K if multiple_of(own * apart, K[rows] * apart) else None

    def _slope_in(self, total: cp.Expression) -> float:
        """The derivative of the minimised objective in a total that it holds linearly."""
        objective = self._problem.roots[0]
        zeros = {id(each): cp.Constant(np.zeros(each.shape)) for each in objective.variables()}
        ends = [rebuilt(objective.expr, zeros | {id(total): cp.Constant(np.full(total.shape, x))}) for x in (0.0, 1.0)]
        return float(np.sum(ends[1].value - ends[0].value)) * (1 if type(objective) is cp.Minimize else -1)

    @property
    def _both(self) -> tuple[Restated, Restated]:
        assert self._whole
        return self._problem, self._whole

    @cached_property
    def _whole(self) -> Restated | None:
        """The problem as it is declared for arms that have all the rows of the study."""
        own, size = {arm.w.size for arm in self._arms}, self._arms[0].study.size
        leaves = (node.shape for node in nodes(*self._roots) if not node.args and node.ndim > 1)
        if any(
            min(shape) > WIDE and math.prod(size if k in own else k for k in shape) > MOST_CELLS for shape in leaves
        ):
            return None  # a matrix of pairs of rows would grow too large
        arms: list[Any] = [WholeStudy(arm) for arm in self._arms]
        roots = self._declaration.roots(arms)
        if roots is None:
            return None
        variables = {each.id: each for root in roots for each in root.variables()} if self._problem.bases else {}
        with suppress(Unrecognised):
            return Restated(roots, arms, list(variables.values()))
        return None

    def _total_on_all_rows(self, number: int, place: int, whole: Restated) -> Any:
        totals = self._whole_totals
        return totals[number].parts[place].matrix if len(totals) == len(self._totals) else None

    @cached_property
    def _whole_totals(self) -> list[Any]:
        return totals_of(self._both[1])

    def _extend(self, matrix: Any, place: int, in_whole: Any) -> Extended:
        """Some columns for all the rows. `in_whole` finds them in the problem on the whole study."""
        study = self._arms[place].study
        rows = study.target_rows

        def others() -> Iterator[Any]:
            found = None if self._whole is None else in_whole(self._whole)
            if found is not None and len(found) == study.size:
                # A column that is 0 in all the target, as that of  w[:100]  is, belongs to the arm alone.
                yield found * (sum_of_squares(found[rows], study.shares(rows), centre=np.zeros(found.shape[1])) > 0)
            else:  # it may have been cut from the data beforehand
                with suppress(BalancingError, IndexError):
                    gather(study.positions, "A search of the columns")
                    yield table_of(study).select_dtypes(["number", "bool"]).to_numpy(float, na_value=np.nan)

        return Extended.of(matrix, self._arms[place], others())


def _words(part: Any) -> str:
    """A constraint or an expression, with its named parts by name, and its few numbers as they are."""
    names = {}
    for node in nodes(part):
        name = (getattr(node, "label", None) or "").partition(":")[0]
        if isinstance(node, cp.Constant) and 1 < node.size <= 6:
            name = f"({', '.join(f'{each:g}' for each in np.ravel(dense(node.value)))})"
        if name and node is not part:
            names[id(node)] = cp.Parameter(node.shape, name=name)
    return quoted(part, names)
