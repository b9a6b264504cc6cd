"""What `Fit.survival` gives under `by=`."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from balancing.data.subgroups import Subgroups
from balancing.errors import DataError, suggestion
from balancing.estimation.estimate import Estimate, as_table
from balancing.estimation.survival.cohort import Cohort
from balancing.estimation.survival.result import Contrast, Survival
from balancing.support.display import Summarised, Summary
from balancing.support.internals import Portable


class SurvivalBySubgroup(Portable, Summarised):
    """What `Fit.survival` gives under `by=`. `result[label]` is one subgroup's `Survival`.

    It has the members of a `Survival`, but each gives a table with rows for every subgroup.
    """

    def __init__(self, cohort: Cohort, subgroups: Subgroups):
        cohort.follow_up.check_not_outcome(subgroups.columns, "by=")
        if (subgroups.codes != subgroups.codes[cohort.follow_up.histories.origins]).any():
            raise DataError(
                "by= changes between one person's rows, and the treatment may be what changes it. Give each row its "
                "person's first value."
            )
        domains = map(subgroups.domain, range(len(subgroups.cells)))
        self._cohorts = [replace(cohort, inference=replace(cohort.inference, domain=each)) for each in domains]
        self._subgroups, self._parts = subgroups, dict[Hashable, Survival]()
        for index, label in enumerate(subgroups.labels):
            with subgroups.about(index):
                self._parts[label] = Survival(self._cohorts[index])

    def __getitem__(self, label: Hashable) -> Survival:
        if label not in self._parts:
            raise DataError(f"There is no subgroup {label!r}. {suggestion(label, self._parts)}")
        return self._parts[label]

    @property
    def curves(self) -> pd.DataFrame:
        """As `Survival.curves`, after a column for each column of `by=`."""
        tables = self._of_each(lambda part: part.curves)
        labels = self._index.repeat([len(table) for table in tables]).to_frame(index=False)
        labels = labels.rename(columns=lambda name: f"{name} (by)" if name in tables[0] else name)
        curves = pd.concat([labels, pd.concat(tables, ignore_index=True)], axis=1)
        curves.attrs = tables[0].attrs | {"by": list(labels)}
        return curves

    def difference(self, at: float, *, contrast: Contrast = None) -> pd.DataFrame:
        """Each subgroup's `Survival.difference`."""
        return self._table(lambda part: part.difference(at, contrast=contrast))

    def ratio(self, at: float, *, contrast: Contrast = None) -> pd.DataFrame:
        """Each subgroup's `Survival.ratio`."""
        return self._table(lambda part: part.ratio(at, contrast=contrast))

    def restricted_mean(self, horizon: float, *, contrast: Contrast = None, arm: Hashable = None) -> pd.DataFrame:
        """Each subgroup's `Survival.restricted_mean`."""
        return self._table(lambda part: part.restricted_mean(horizon, contrast=contrast, arm=arm))

    def median(self, *, contrast: Contrast = None, arm: Hashable = None) -> pd.DataFrame:
        """Each subgroup's `Survival.median`."""
        return self._table(lambda part: part.median(contrast=contrast, arm=arm))

    def hazard_ratio(self, *, contrast: Contrast = None, ties: str = "efron") -> pd.DataFrame:
        """Each subgroup's `Survival.hazard_ratio`."""
        return self._table(lambda part: part.hazard_ratio(contrast=contrast, ties=ties))

    @property
    def _index(self) -> pd.Index:
        index = pd.MultiIndex.from_tuples(self._subgroups.cells, names=self._subgroups.columns)
        return index if index.nlevels > 1 else index.get_level_values(0)

    def _of_each(self, ask: Callable[[Survival], Any]) -> Sequence[Any]:
        found = []
        for index, part in enumerate(self._parts.values()):
            with self._subgroups.about(index):
                found.append(ask(part))
        return found

    def _table(self, ask: Callable[[Survival], Estimate]) -> pd.DataFrame:
        return as_table([replace(each, scope="") for each in self._of_each(ask)], self._index)

    def _summary(self) -> Summary:
        lines = [
            (self._subgroups.name(index), cohort.counts(arm))
            for index, cohort in enumerate(self._cohorts)
            for arm in cohort.arms
        ]
        whole = self._cohorts[0]
        return Summary(f"Weighted survival by subgroup: {whole.follow_up.name}", lines + whole.summary_lines())
