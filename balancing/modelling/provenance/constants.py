"""Sort a declaration's constants into those that are estimated, those that are known, and any that are neither.

The target's mean in a gap is estimated (see `gaps.py`). Any other constant is known if it stays as it is in a changed
sample, or belongs to its own row. A constant that only sets the units of a gap changes with the sample, but too little
to matter, and is taken as known too.
"""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Inequality

from balancing.modelling.provenance.gaps import Gaps
from balancing.modelling.provenance.redeclaring import (
    ChangedSample,
    Declaration,
    follows_its_rows,
    is_unchanged,
    values_in,
)
from balancing.modelling.provenance.restating import Restated, combination
from balancing.modelling.provenance.subgroups import stakes_of
from balancing.modelling.provenance.totals import Columns, totals_of
from balancing.modelling.provenance.whole import WholeProblem
from balancing.solving.convexity import quoted
from balancing.solving.tracing import is_fixed, nodes, rebuilt
from balancing.support.arrays import Array, divided, is_repeated, padded
from balancing.support.bases import dense
from balancing.support.internals import evaluated

UNTRACED = "a constant in the declaration may come from the sample in a way that cannot be followed"
SLIGHT = 0.3  # of a gap's standard error: a tolerance that changes less than this with the sample adds little noise


class Provenance:
    """Where the constants of a problem come from. `roots` are its objective and constraints, as they were typed.

    Attributes:
        kernels: For each arm, the matrices M of any terms  Σ shares × M w  that run over the target's rows.
        named: The parts that hold numbers which are taken as known, nearly as they were typed.
    """

    def __init__(self, roots: list[Any], problem: Restated, declaration: Declaration):
        self._roots, self._problem, self._declaration, self._arms = roots, problem, declaration, problem.arms
        self.whole, self._totals = WholeProblem(problem, declaration), totals_of(problem)
        extended = [
            {place: self.whole.of_total(self._totals, number, place) for place in total.parts}
            for number, total in enumerate(self._totals)
        ]
        self.gaps = Gaps(problem.roots, self._totals, extended)
        self.named = [_words(roots[each.root] if each.root else each.expr) for each in self.gaps.others]
        # Constants by id. Those that restating has used up were the basis, or were made from it.
        self._of_basis = {*map(id, nodes(*roots))} - {*map(id, nodes(*problem.roots))} if problem.bases else set()
        self._explained: set[int] = set()
        self._explain(*self.gaps.gaps)
        self.kernels: list[list[Array]] = [[] for _ in self._arms]
        for node in nodes(problem.roots[0]):
            if isinstance(node, QuadForm):
                self._add_kernel(node)

    def estimated(self, weights: list[Array]) -> list[list[Columns]]:
        """For each arm, the features whose means in the target the problem holds, given its solved `weights`."""
        found: list[list[Columns]] = [[] for _ in self._arms]
        stakes = np.ones(len(self.gaps.is_gap))
        for form in self.gaps.forms:
            values, place, by_row = stakes_of(form, self.gaps, weights)
            (entries,) = np.nonzero(np.abs(values - 1) > 1e-6)
            if len(entries):  # a solver may hold the form as a whole, or its totals one by one
                found[place].append(Columns(by_row, None, values * self.gaps.are_gaps(form)))
                cells = form.slopes[entries].tocoo()
                stakes[cells.col] = values[entries][cells.row]
        for _, span, place, _, each in self.gaps.parts:
            found[place] += each.columns(self.gaps.is_gap[span], stakes[span])
        return found

    @property
    def has_plain_gaps(self) -> bool:
        """Whether some gap was typed in plain numbers, which a resample may not change."""
        gaps = (part.columns for part in self.gaps.parts if self.gaps.is_gap[part.span].any())
        return any(each.loadings.nnz and not each.is_given for each in gaps)

    def explain_coefficients(self, is_explained: Callable[[Any], Any]) -> None:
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
        # Arrays that a `weigh` made do not change here. One arm's are trusted if it has said which are its features.
        is_blind = self._declaration.was_fed and len(self._arms) == 1 and not self._arms[0].features
        for (node, changed), (_, true) in zip(*values, strict=True):
            if id(node) in self._explained and id(node) not in units and is_fixed(node):
                continue
            if is_blind and np.size(true) > 1 and np.ptp(dense(true)):
                return UNTRACED
            if is_unchanged(true, changed) or any(follows_its_rows(true, changed, arm) for arm in self._arms):
                continue
            if id(node) in self._of_basis and isinstance(node, cp.Constant):
                self.named.append("the basis of arm.w")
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
        K = self.whole.of_kernel(node, arm.index)
        if K is not None:
            target = arm.study.target_rows
            shares = padded(arm.study.shares(target), target, len(K))
            means, own = shares @ K, shares[arm.index]
            for total in (each for each in self._totals if each.node.size == 1 and list(each.parts) == places):
                matrix, scale = total.parts[place]
                found = None if is_repeated(matrix) else combination(dense(matrix), [means, own, np.ones(len(own))])
                if found is not None:
                    M = found[0] * K
                    # A ridge on K's diagonal is no part of the linear term.
                    M[arm.index][np.diag_indices(len(own))] += divided(np.ravel(matrix) - found[0] * means, own)
                    self.kernels[place].append(np.sum(scale) * self._slope_in(total.node) * M[target])
                    return self._explain(node.args[1], total.node)
        self.named.append(_words(node))

    def _slope_in(self, total: cp.Expression) -> float:
        """The derivative of the minimised objective in a total that it holds linearly."""
        objective = self._problem.roots[0]
        zeros = {id(each): cp.Constant(np.zeros(each.shape)) for each in objective.variables()}
        ends = [rebuilt(objective.expr, zeros | {id(total): cp.Constant(np.full(total.shape, x))}) for x in (0.0, 1.0)]
        return float(np.sum(ends[1].value - ends[0].value)) * (1 if type(objective) is cp.Minimize else -1)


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
