"""Weight the controls, or *donors*, so that their outcomes follow the treated units' until the treatment begins."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import problems
from balancing.data import Study, Target, Term
from balancing.data.panel import CONTROL, TREATED, Panel
from balancing.data.sample import Sample, slices
from balancing.data.study import build
from balancing.modelling import Task
from balancing.modelling.constraints import Constraint
from balancing.solving import Solver
from balancing.support.arrays import Array, norm

TIE_BREAK = 1e-6  # times σ: a ridge that only chooses among equal fits
UNITS, TIMES = "unit weights", "time weights"


class Mixture(NamedTuple):
    """The weights of some `controls` and of the earlier periods, which were found for some `treated` units."""

    controls: Array
    treated: Array
    unit_weights: Array
    time_weights: Array
    task: Task


@dataclass(frozen=True, eq=False)
class Synthesis:
    """How to find a Mixture for any of a panel's units.

    Attributes:
        outcomes: By unit and period.
        start: The first treated period.
        is_did: Whether it is synthetic difference in differences, and not synthetic control.
    """

    panel: Panel
    name: Hashable
    outcomes: Array
    start: int
    is_did: bool
    constraints: Sequence[Constraint]
    solver: str
    solver_options: Mapping[str, Any] | None

    def mixture(self, controls: Array, treated: Array) -> Mixture:
        task = Task(self._study(controls, treated), Solver(self.solver, self.solver_options), self.constraints)
        w, (before, after) = task.arms[CONTROL].w, np.hsplit(self.outcomes[controls], [self.start])
        target = self.outcomes[treated, : self.start].mean(axis=0)
        changes = np.diff(before).ravel()
        sigma = norm(changes - changes.mean()) / np.sqrt(max(len(changes) - 1, 1))
        if self.is_did:
            zeta = (len(treated) * after.shape[1]) ** 0.25 * sigma
            task.solve(UNITS, problems.synthetic_did(w, *self._standardised(before, target, zeta)))
            v = cp.Variable(self.start, nonneg=True, name="v").set_label("v: the time weights, with mean 1")
            by_period = self._standardised(before.T, after.mean(axis=1), TIE_BREAK * sigma)
            task.solve(TIMES, problems.synthetic_did(v, *by_period))
            time_weights = v.value / v.value.sum()
        else:
            task.solve(UNITS, problems.synthetic_control(w, *self._standardised(before, target, TIE_BREAK * sigma)))
            time_weights = np.zeros(self.start)
        return Mixture(controls, treated, w.value / w.value.sum(), time_weights, task)

    def changes(self, mixture: Mixture) -> Array:
        """Each unit's outcomes, less its own mean under the time weights."""
        return self.outcomes - (self.outcomes[:, : self.start] @ mixture.time_weights)[:, None]

    def differences(self, mixture: Mixture) -> Array:
        """By period, the treated units' mean less the synthetic one."""
        changes = self.changes(mixture)
        return changes[mixture.treated].mean(axis=0) - mixture.unit_weights @ changes[mixture.controls]

    def effect(self, mixture: Mixture) -> float:
        return float(self.differences(mixture)[self.start :].mean())

    def _standardised(self, X: Array, target: Array, zeta: float) -> tuple[Array, Array, float]:
        """A problem's data with a size near 1, and its ridge. The weights do not change, since they sum to 1."""
        both = np.vstack([X, target]) - X.mean(axis=0)
        if self.is_did:  # the intercept takes up each row's level
            both -= both.mean(axis=1, keepdims=True)
        scale = norm(both.ravel()) / np.sqrt(both.size) or 1.0
        return both[:-1] / scale, both[-1] / scale, (zeta / scale) ** 2

    def _study(self, controls: Array, treated: Array) -> Study:
        """What constraints see. Its rows are those of the last earlier period, and its terms the earlier outcomes."""
        panel, members = self.panel, np.append(controls, treated)
        frame = panel.cross_section(self.start - 1, members, np.isin(np.arange(len(panel.units)), treated))
        groups = slices([CONTROL, TREATED], np.array([len(controls), len(treated)]), panel.treatment)
        target = Target(name="ATT", description="ATT", group=TREATED)
        sample = Sample(frame, np.arange(len(members)), groups, (CONTROL, TREATED), target, None)
        varying = np.flatnonzero(np.ptp(self.outcomes[members, : self.start], axis=0))
        names = [f"{self.name}[{panel.time(period)}]" for period in varying.tolist()]

        def write(place: int, out: Array) -> None:
            out[:] = self.outcomes[members, varying[place]]

        return build(sample, [Term(name, name) for name in names], write, None)
