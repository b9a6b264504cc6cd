"""Synthetic control and synthetic difference in differences: the front doors, and what they return."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.frame import name_of
from balancing.data.panel import ARMS, Panel
from balancing.errors import DataError, counted, listing
from balancing.estimation import Estimate, InferenceSettings
from balancing.modelling.constraints import Constraint, as_functions
from balancing.notation import Formulation
from balancing.notation.fits import statements_of
from balancing.panels.donors import Mixture, Synthesis
from balancing.panels.placebos import Refits
from balancing.support.arrays import effective_size, norm
from balancing.support.display import Summarised, Summary
from balancing.support.internals import Portable
from balancing.support.options import check_choice, own_copy

DRAWS = 200
MOST_SHOWN = 5  # of the weights, in a summary


def synthetic_control(
    data: Any,
    treatment: Hashable,
    outcome: Any,
    *,
    unit: Hashable,
    time: Hashable,
    constraints: Sequence[Constraint] = (),
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
) -> "SyntheticFit":
    """Find the mixture of controls whose outcomes were nearest to the treated units' before the treatment.

    `problems.synthetic_control` declares it. The other arguments are those of `balance_panel`.

    Args:
        data: A row for every unit at every time. All the treated units adopt at one time.
        outcome: A column label, an array, or a Series with the frame's index.
        constraints: On the controls' weights, as for `balance`. `arm.rows` has their rows in the last period before
            the treatment, indexed by unit. The terms are the earlier outcomes. Placebos are constrained too. `arm.p`
            sums to 1, as `unit_weights` does, while `arm.w` and `MaxWeight` have the scale with mean 1.
    """
    return _fit(Panel.read(data, treatment, unit, time), outcome, False, constraints, solver, solver_options)


def synthetic_did(
    data: Any,
    treatment: Hashable,
    outcome: Any,
    *,
    unit: Hashable,
    time: Hashable,
    constraints: Sequence[Constraint] = (),
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
) -> "SyntheticFit":
    """Weight both the controls and the earlier times, for a difference in differences (Arkhangelsky et al., 2021).

    `problems.synthetic_did` declares both problems. The arguments are those of `synthetic_control`.
    """
    return _fit(Panel.read(data, treatment, unit, time), outcome, True, constraints, solver, solver_options)


def _fit(panel: Panel, outcome: Any, is_did: bool, constraints: Any, solver: str, options: Any) -> "SyntheticFit":
    is_treated = panel.adoption < panel.never
    start, *later = np.unique(panel.adoption[is_treated]).tolist()
    if is_treated.all():
        raise DataError("There are no controls: every unit is treated in the end. Add units that never are.")
    if later:
        raise DataError(
            f"The treated units adopt at different times: {listing(map(panel.time, [start, *later]))}. Fit each cohort "
            "by itself, beside the units that are never treated, or use balance_panel()."
        )
    if start < 2:
        raise DataError("There is only 1 period before the treatment, and a path needs 2. Use balance_panel().")
    name, outcomes = name_of(panel.frame, outcome, "outcome"), panel.outcomes(outcome, np.ones_like(is_treated))
    synthesis = Synthesis(panel, name, outcomes, start, is_did, as_functions(constraints), solver, own_copy(options))
    return SyntheticFit(synthesis, synthesis.mixture(np.flatnonzero(~is_treated), np.flatnonzero(is_treated)))


class SyntheticFit(Portable, Summarised):
    """Verified weights of units and of times. Made by `synthetic_control` and `synthetic_did`."""

    def __init__(self, synthesis: Synthesis, mixture: Mixture):
        self._synthesis, self._mixture = synthesis, mixture
        self._title = "Synthetic difference in differences" if synthesis.is_did else "Synthetic control"

    @property
    def unit_weights(self) -> pd.Series:
        """Each control's weight. They sum to 1."""
        units = self._synthesis.panel.units[self._mixture.controls]
        return pd.Series(self._mixture.unit_weights, units, name="weight", copy=True)

    @property
    def time_weights(self) -> pd.Series:
        """The weight of each time before the treatment, in the level from which changes are measured.

        They sum to 1. Synthetic control compares the levels themselves, so there they are all 0.
        """
        times = self._synthesis.panel.times[: self._synthesis.start]
        return pd.Series(self._mixture.time_weights, times, name="weight", copy=True)

    @property
    def paths(self) -> pd.DataFrame:
        """By time: the `treated` units' mean, the `synthetic` one, their `difference`, and whether it is `after`.

        In synthetic difference in differences, the synthetic path is shifted to meet the other under the time weights.
        """
        synthesis = self._synthesis
        treated, gaps = synthesis.outcomes[self._mixture.treated].mean(axis=0), synthesis.differences(self._mixture)
        table = pd.DataFrame({"treated": treated, "synthetic": treated - gaps, "difference": gaps})
        table = table.assign(after=table.index >= synthesis.start).set_axis(synthesis.panel.times)
        table.attrs["outcome"] = synthesis.name
        return table

    @property
    def solves(self) -> pd.DataFrame:
        """As `Fit.solves`."""
        return self._mixture.task.solver.table()

    def formulation(self) -> Formulation:
        """The problems that were solved, in mathematical notation, with your constraints and which of them bind."""
        task, note = self._mixture.task, "The outcomes are centred and scaled, which leaves the weights as they are."
        note += " Each row of Y is centred too, so c is near 0." if self._synthesis.is_did else ""
        return Formulation(self._title, statements_of(task.solver, task.by_name, has_outcome=False), note)

    def effect(self, *, se: str = "auto", level: float = 0.95, draws: int = DRAWS, seed: int = 0) -> Estimate:
        """Estimate the mean effect on the treated units, over the treated times.

        Args:
            se: "placebo" lets controls stand for the treated units. Its p-value and interval come from our effect's
                rank among theirs. "jackknife" leaves out each unit in turn. "auto" is that for five or more treated
                units, or where controls are too few for placebos. There is also "none".
            level: The interval's confidence.
            draws: The most refits to make. If there could be more, they are chosen at random.
            seed: Of that choice.
        """
        check_choice("se", se, ("auto", "placebo", "jackknife", "none"))
        InferenceSettings(level=level, draws=draws, seed=seed)  # which refuses bad ones
        refits = Refits(self._synthesis, self._mixture, level, draws, seed)
        method = refits.choice() if se == "auto" else se
        return Estimate(
            **{"placebo": refits.placebo, "jackknife": refits.jackknife, "none": refits.none}[method](),
            estimator=self._title.lower(),
            se_method=method,
            estimand="ATT",
            outcome=self._synthesis.name,
            arms=ARMS,
            scale="difference",
            level=level,
        )

    def _summary(self) -> Summary:
        synthesis, mixture, panel = self._synthesis, self._mixture, self._synthesis.panel
        gaps = synthesis.differences(mixture)[: synthesis.start]
        treated = listing(panel.units[mixture.treated].tolist(), MOST_SHOWN)
        lines = [
            ("Outcome", str(synthesis.name)),
            ("Treated", f"{treated}, from {panel.time(synthesis.start)}"),
            ("Controls", f"{len(mixture.controls):,}, effective {effective_size(mixture.unit_weights):,.1f}"),
            (
                "Gap before",
                f"{norm(gaps) / np.sqrt(len(gaps)):,.4g}, as a root mean square over {counted(len(gaps), 'time')}",
            ),
            ("Unit weights", _largest(self.unit_weights)),
            *([("Time weights", _largest(self.time_weights))] if synthesis.is_did else []),
            ("Solver", ", ".join(dict.fromkeys(self.solves["solver"]))),
        ]
        return Summary(self._title, lines)


def _largest(weights: pd.Series) -> str:
    shown = weights[weights >= min(5e-4, weights.max())].sort_values(ascending=False)
    rest = f" and {len(shown) - MOST_SHOWN:,} more" if len(shown) > MOST_SHOWN else ""
    return ", ".join(f"{label} {weight:.3f}" for label, weight in shown.iloc[:MOST_SHOWN].items()) + rest
