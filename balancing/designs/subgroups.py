"""Balance within subgroups, as `by=` asks: a separate fit in each."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from balancing.data import Study, usual
from balancing.data.subgroups import Subgroups
from balancing.designs.joining import InParts, Joined, joined, label_of_duals
from balancing.errors import DataError, InfeasibleError, collected, hardest, warn
from balancing.estimation import Estimate, Inference, Question
from balancing.estimation.effects import answer
from balancing.estimation.subgroups import answer_within
from balancing.modelling import Method, Task
from balancing.modelling.constraints import declare
from balancing.modelling.running import weigh_study
from balancing.modelling.weighting import FittedPart, Weighting
from balancing.reporting import Report, balance_table, imbalances, paper_table
from balancing.reporting.summary import Details, summary_details
from balancing.solving.verification import worst_gap
from balancing.support.arrays import Array, membership
from balancing.support.coded import Coded
from balancing.support.internals import store

MOST_NAMED = 8  # further subgroups that have no weights


class SubgroupStudy(InParts):
    """A study whose method runs in each subgroup alone. The subgroups then keep the target's shares."""

    worst_of = ", worst subgroup"

    def _with_weights(self, weighting: Weighting | None) -> list[tuple[Study, Any]]:
        """Each subgroup's own study and weights."""
        parts = weighting.parts if isinstance(weighting, Joined) else [None] * len(self.parts)
        return [(own, part) for (_, own), part in zip(self.parts, parts, strict=True)]

    @property
    def _columns(self) -> str:
        return ", ".join(map(str, self.subgroups.columns))

    @property
    def fit_numbers(self) -> Array:
        return self.subgroups.codes

    def weigh_study(self, method: Method, task: Task) -> Weighting:
        subgroups, parts, failures = self.subgroups, [], {}
        for index, (label, (rows, study)) in enumerate(zip(subgroups.labels, self.parts, strict=True)):
            try:
                with subgroups.about(index), task.part(label, study, rows) as own:
                    parts.append(weigh_study(study, method, own))
            except InfeasibleError as error:
                failures[error] = subgroups.name(index)
        if not failures:
            return _with_broken_constraints(joined(self, parts), task)
        worst = hardest(failures)
        others = [name for error, name in failures.items() if error is not worst]
        if others:
            rest = f"; and {len(others) - MOST_NAMED:,} more" if len(others) > MOST_NAMED else ""
            worst.args = (f"{worst} There are no weights either where {'; '.join(others[:MOST_NAMED])}{rest}.",)
        raise worst

    def fitted_parts(self, weighting: Weighting) -> list[FittedPart]:
        assert isinstance(weighting, Joined)
        each = zip(self.subgroups.cells, self.parts, weighting.parts, strict=True)
        return [FittedPart(cell, rows, own, part) for cell, (rows, own), part in each]

    def further_features(self) -> list[tuple[Any, Array]]:
        """The subgroups keep their shares."""
        count = len(self.subgroups.cells)
        return [(Coded.of(membership(self.subgroups.codes, count).T), np.full(count, 0.5))]

    def own_subgroups(self) -> Subgroups:
        return self.subgroups

    def answer_within(
        self, inference: Inference, subgroups: Subgroups, questions: list[Question], names: list[Any]
    ) -> list[Estimate]:
        """The fit's own subgroups each have their own weights, and so their own answers."""
        if not (subgroups.codes == self.subgroups.codes).all():
            return usual(answer_within)(self, inference, subgroups, questions, names)
        assert isinstance(inference.weighting, Joined)
        estimates, arms = [], [question.arms for question in questions]
        for index, (rows, study) in enumerate(self.parts):
            with subgroups.about(index):
                own = inference.within(rows, study, inference.weighting.parts[index])
                estimates += answer([question.take(rows) for question in questions], own, arms)
        # The table's attrs come from the first estimate, so that one must also report the others' methods and failures.
        methods = ", ".join(dict.fromkeys(each.se_method for each in estimates))
        failed = max(each.failed_draws for each in estimates)
        return [replace(each, se_method=methods, failed_draws=failed, scope=inference.scope) for each in estimates]

    def imbalances(self, weighting: Weighting | None) -> pd.DataFrame:
        columns = {
            self.subgroups.name(index): imbalances(*part)[""].reindex(self.names)
            for index, part in enumerate(self._with_weights(weighting))
        }
        return pd.DataFrame(columns).dropna(how="all")  # a term may be constant in every subgroup

    def balance_table(self, weighting: Weighting) -> pd.DataFrame:
        return self.subgroups.stacked([balance_table(*part) for part in self._with_weights(weighting)])

    def paper_table(self, weighting: Weighting, method: str, labels: Any) -> Report:
        return paper_table(self.whole, weighting, f"{method}, within each subgroup of {self._columns}", labels)

    def summary_details(self, weighting: Weighting) -> Details:
        lines, table = summary_details(self.whole, weighting)
        return [("Subgroups", f"{len(self.subgroups.cells):,}, by {self._columns}"), *lines], table

    dual_label = label_of_duals


def _with_broken_constraints(weighting: Weighting, task: Task) -> Weighting:
    """A user's constraint has been met on each subgroup's own scale. Say so if the joined weights do not."""
    if not task.constraints:
        return weighting
    notes = []
    for label, arm in task.arms.items():
        p = weighting.arms[label].values
        store(arm.w, p / p.mean())
        with suppress(DataError), collected():  # a constraint may make sense only within a subgroup
            declared = declare(task.constraints, arm)
            checked = (each for each in declared if all(variable is arm.w for variable in each.variables()))
            broken = [each.label for each in checked if worst_gap(cp.Problem(cp.Minimize(0), [each]))[0] > 1e-4]
            if broken:
                names = " and ".join(dict.fromkeys(broken))
                notes.append(
                    f"Within each subgroup the weights of arm {label!r} meet {names}. Scaled to the "
                    "subgroups' shares, they do not."
                )
    for note in notes:
        warn(note)
    return replace(weighting, notes=(*weighting.notes, *notes))
