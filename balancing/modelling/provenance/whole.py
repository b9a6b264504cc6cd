"""A declaration's features in the target's rows, from declaring it once more for arms that have all the rows."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from cvxpy.atoms.quad_form import QuadForm

from balancing.data import Study
from balancing.data.features import check_target_rows, table_of
from balancing.errors import BalancingError, DataError
from balancing.modelling.provenance.loadings import multiple_of
from balancing.modelling.provenance.redeclaring import Declaration, WholeStudy
from balancing.modelling.provenance.restating import Restated
from balancing.modelling.provenance.totals import Extended, Total, totals_of
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.tracing import nodes
from balancing.support.arrays import Array, sum_of_squares
from balancing.support.bases import dense
from balancing.support.coded import Coded
from balancing.support.internals import evaluated
from balancing.support.rows import gather

WIDE, MOST_CELLS = 100, 100_000_000  # of a matrix such as a kernel's, which grows with the square of the rows


class WholeProblem:
    """The counterpart of a `problem` on the whole study. It is declared only when a feature is found nowhere else."""

    def __init__(self, problem: Restated, declaration: Declaration):
        self._own, self._declaration, self._study = problem, declaration, problem.arms[0].study

    def of_total(self, totals: list[Total], number: int, place: int) -> Extended:
        """One arm's part in one of the problem's `totals`."""

        def find(_: Restated) -> Any:
            return self._totals[number].parts[place].matrix if len(self._totals) == len(totals) else None

        return Extended.of(totals[number].parts[place].matrix, self._own.arms[place], self._features(find))

    def of_basis(self, place: int) -> Extended:
        def find(problem: Restated) -> Any:
            return Coded.of(problem.bases[place].B)

        return Extended.of(find(self._own), self._own.arms[place], self._features(find))

    def of_kernel(self, node: QuadForm, rows: slice) -> Array | None:
        """Some multiple of a quadratic form's matrix, between all the rows and an arm's."""
        if self._whole is None:
            return None
        forms = ([each for each in nodes(p.roots[0]) if type(each) is QuadForm] for p in (self._own, self._whole))
        other = next((theirs for ours, theirs in zip(*forms, strict=False) if ours is node), None)
        if other is None or other.args[0].size != self._study.size:
            return None
        own, K = dense(evaluated(node.args[1])), dense(evaluated(other.args[1]))[:, rows].copy()
        apart = 1 - np.eye(len(own))  # the diagonal may hold a ridge
        return K if multiple_of(own * apart, K[rows] * apart) else None

    @cached_property
    def _whole(self) -> Restated | None:
        own, size = {arm.w.size for arm in self._own.arms}, self._study.size
        shapes = (node.shape for node in nodes(*self._own.roots) if not node.args and min(node.shape or [0]) > WIDE)
        if any(math.prod(size if length in own else length for length in shape) > MOST_CELLS for shape in shapes):
            return None
        with suppress(Unrecognised, DataError):
            check_target_rows(self._study, "A feature's mean")
            arms: list[Any] = [WholeStudy(arm) for arm in self._own.arms]
            if roots := self._declaration.roots(arms):
                variables = {each.id: each for root in roots for each in root.variables()} if self._own.bases else {}
                return Restated(roots, arms, list(variables.values()))
        return None

    @cached_property
    def _totals(self) -> list[Total]:
        return totals_of(self._whole) if self._whole else []

    def _features(self, find: Callable[[Restated], Any]) -> Iterator[Any]:
        """What `find` gives in the whole problem. Failing that, the data's columns, from which it may have been cut."""
        found = find(self._whole) if self._whole else None
        if found is not None and len(found) == self._study.size:
            yield _of_the_target(found, self._study)
            return
        with suppress(BalancingError, IndexError):  # a target of figures has no rows in the table
            gather(self._study.positions, "A search of the columns")
            numbers = table_of(self._study).select_dtypes(["number", "bool"])
            if numbers.shape[1]:
                yield _of_the_target(numbers.to_numpy(float, na_value=np.nan), self._study)


def _of_the_target(features: Any, study: Study) -> Any:
    """Empty the columns that the target lacks: those with gaps, and those that are 0 in it, as that of w[:100] is."""
    zeros, rows = np.zeros(features.shape[1]), study.target_rows
    is_whole = np.isfinite(sum_of_squares(features, study.shares(), centre=zeros))
    is_held = is_whole & (sum_of_squares(features[rows], study.shares(rows), centre=zeros) > 0)
    return (features if is_whole.all() else np.nan_to_num(features)) * is_held
