"""A *comparison* is a cohort beside its controls. Each is an ordinary fit for the ATT, with a row for each unit."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from balancing.data import Study, Target
from balancing.data.chunk import TableReader
from balancing.data.covariates import NoCovariates
from balancing.data.encoder import Grouping
from balancing.data.frame import vector
from balancing.data.frequencies import repeated
from balancing.data.panel import ARMS, TREATED, Panel
from balancing.data.sample import SAMPLE
from balancing.data.selection import Selection
from balancing.errors import (
    BalancingError,
    DataError,
    InfeasibleError,
    NothingVaries,
    SolveError,
    about,
    collected,
    listing,
    warn,
)
from balancing.modelling import Method, Task
from balancing.modelling.calling import is_users
from balancing.modelling.weighting import Weighting, known_weights
from balancing.request import Request, Run
from balancing.support.arrays import Array


@dataclass(frozen=True)
class Unweighted(Method):
    """The sampling weights, as they are."""

    needs_terms = False
    takes_constraints = False

    def weigh(self, task: Task) -> Weighting:
        return unweighted(task.study)


def unweighted(study: Study) -> Weighting:
    arms = {arm: study.arms[arm] for arm in study.reweighted}
    return Weighting({arm: known_weights(rows, study.shares(rows), study.size) for arm, rows in arms.items()})


@dataclass(frozen=True, eq=False)
class Units:
    """A panel's units, which are what was sampled. `weights` has the call's options for weights, by unit."""

    panel: Panel
    weights: Mapping[str, Any]

    @cached_property
    def study(self) -> Study:
        """Those in use, as one arm without terms. A unit with a frequency weight has so many rows."""
        panel, everyone = self.panel, np.arange(len(self.panel.units))
        table = panel.cross_section(0, everyone, panel.adoption < panel.never)
        rows = Selection(repeated(table, self.weights["frequency_weights"]))
        rows.read(TableReader([], "raise"), self.weights["sample_weights"])
        rows.fit(Grouping([SAMPLE]))
        return rows.study([], Target(name="ATT", description="ATT"), [SAMPLE], panel.treatment, None)

    @cached_property
    def _origins(self) -> Array:
        """The unit of each row of the study's frame."""
        return vector(self.study.frame, np.arange(len(self.panel.units)), "unit").to_numpy()

    @cached_property
    def numbers(self) -> Array:
        """The unit of each row of the study."""
        return self._origins[self.study.positions]

    @cached_property
    def is_used(self) -> Array:
        return np.bincount(self.numbers, minlength=len(self.panel.units)) > 0

    def rows_of(self, part: Study, members: Array) -> Array:
        """Where the rows of a study of some `members`, which a mask marks, are among our study's."""
        return self.study.positions.searchsorted(np.flatnonzero(members[self._origins])[part.positions])


@dataclass(frozen=True, eq=False)
class Comparison:
    """A cohort, with the controls that serve in some of its `periods`.

    Attributes:
        key: Its key in `PanelFit.fits`.
        name: The same in words.
        cohort: The period of adoption.
        rows: Its study's, among those of `Units.study`.
        failure: Why the method found no weights, if it did not. The run is then `Unweighted`.
    """

    key: Hashable
    name: str
    cohort: int
    periods: list[int]
    run: Run
    rows: Array
    failure: BalancingError | None

    @cached_property
    def arms(self) -> dict[int, tuple[Array, Array]]:
        """Each arm's rows among those of `Units.study`, and their shares after weighting."""
        weights = {arm: self.run.weighting.of(self.run.study, arm) for arm in ARMS}
        return {arm: (self.rows[each.rows], each.values / each.values.sum()) for arm, each in weights.items()}

    @property
    def size(self) -> int:
        return self.run.study.count(TREATED)


def compare(units: Units, request: Request, controls: str) -> list[Comparison]:
    """Weight each cohort's controls. `request` has the call's arguments, and is given each comparison's rows."""
    panel, found = units.panel, []
    outcomes = None if request.outcome is None else panel.outcomes(request.outcome, units.is_used)
    for cohort, periods, earliest in _plans(units, controls):
        key: Hashable = panel.time(cohort)
        name = f"cohort {key!r}"
        if controls == "not_yet":
            first = panel.time(max(cohort, periods[0]))
            key, name = (key, first), f"{name} from {first!r}"
        members = (panel.adoption == cohort) | (panel.adoption >= earliest)
        own: dict[str, Any] = {
            option: None if each is None else each[members] for option, each in units.weights.items()
        }
        if outcomes is not None:  # the method learns from the mean change that its weights will serve for
            later = [each for each in periods if each >= cohort]
            own["outcome"] = (outcomes[:, later].mean(axis=1) - outcomes[:, cohort - 1])[members]
        table = panel.cross_section(cohort - 1, members, panel.adoption == cohort)
        with about(f"For {name}, as it was at {panel.times.name} = {panel.time(cohort - 1)!r}"):
            run, failure = _weighted(replace(request, data=table, **own))
        found.append(Comparison(key, name, cohort, periods, run, units.rows_of(run.study, members), failure))

    if (first := found[0]).failure and all(each.failure for each in found):
        with about(f"No cohort can be balanced. For {first.name}"):
            raise first.failure
    return found


def _plans(units: Units, controls: str) -> Iterator[tuple[int, list[int], int]]:
    """Each comparison's cohort and periods, and the earliest period in which any of its controls adopts."""
    panel = units.panel
    adoptions = np.unique(panel.adoption[units.is_used]).tolist()
    cohorts = [each for each in adoptions if each < panel.never]
    if not cohorts:
        raise DataError("No unit is ever treated, among those that have a weight above 0.")
    if len(adoptions) == 1 or (controls == "never" and panel.never not in adoptions):
        advice = "Pass controls='not_yet' to use the later adopters." if cohorts[1:] else "Add units that never are."
        times = listing(map(panel.time, cohorts))
        raise DataError(f"There are no controls: every unit is treated in the end, from {times}. {advice}")
    usable = [panel.never] if controls == "never" else adoptions
    for cohort in cohorts:
        periods = [period for period in range(panel.never) if period != cohort - 1]
        # Controls must be untreated at both ends of a change.
        earliest = {
            period: min((each for each in usable if each > max(period, cohort)), default=0) for period in periods
        }
        for adoption, shared in groupby(periods, earliest.__getitem__):
            if adoption:
                yield cohort, list(shared), adoption


def skips_method(request: Request) -> bool:
    """Without covariates each of our methods would give equal weights, and so none is run."""
    return isinstance(request.covariates, NoCovariates) and request.method.needs_terms


def _weighted(request: Request) -> tuple[Run, BalancingError | None]:
    """The method's run; or else one without weights, and why there are none."""
    plain = replace(request, method=Unweighted(), is_auto=False, outcome=None, constraints=(), overlap="raise")
    plain = replace(plain, solver="auto", solver_options=None)
    if skips_method(request):
        return plain.run(), None
    try:
        return request.run(), None
    except NothingVaries:
        if request.constraints or is_users(request.method) or not request.method.needs_terms:
            raise  # these may read other columns
        warn("Every covariate is constant in the period before adoption, so there is nothing to balance.")
        return replace(plain, covariates=NoCovariates()).run(), None
    except (InfeasibleError, SolveError) as error:
        if isinstance(error, SolveError) and (request.solver != "auto" or request.solver_options):
            raise  # that says more about the solver than about the cohort
        with collected():  # the first attempt has given the warnings about the data
            return plain.run(), error
