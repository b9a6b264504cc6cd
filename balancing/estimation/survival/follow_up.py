"""Read when each row was at risk, and how that ended."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.data.frame import has_column, name_of, rows_named, vector
from balancing.data.histories import Histories
from balancing.data.sample import read_groups
from balancing.data.text import as_flag
from balancing.errors import DataError, along_with, listing, warn
from balancing.estimation.survival.spells import COMPETING, EVENT, NO_EVENT, Spells
from balancing.estimation.uncertainty import Inference
from balancing.support.arrays import Array

ROUND_OFF = 1e-13
CENSORING = re.compile(r"cnsr|censor|(?<![a-z])cens(?![a-z])")  # in the name of a flag for censoring
NEGATED = re.compile(r"(?<![a-z])(is)?(un|no|non|not)[\W_]*(cnsr|cens)")


class Events(NamedTuple):
    """Each row's `status`, with the event's name, and the labels of any competing ones."""

    status: Array
    name: Hashable
    cause: Hashable = None
    competing: tuple[Hashable, ...] = ()

    @property
    def words(self) -> str:
        return str(self.name) if self.cause is None else f"{self.name} = {self.cause!r}"


@dataclass(frozen=True, eq=False)
class FollowUp:
    """A spell for each row of the study. Only the rows of its arms were read.

    Attributes:
        histories: They join the rows of one person, who is censored only after the last.
        is_split: Whether the rows seem to be joined so, though nothing says which with which.
        slack: The factor by which a time may exceed one that a user asks for, and still count as that one.
    """

    spells: Spells
    events: Events
    time_name: Hashable
    histories: Histories
    is_split: bool
    slack: float

    @classmethod
    def of(cls, inference: Inference, time: Array, name: Hashable, event: Any, entry: Any, cause: Any) -> "FollowUp":
        """`time` has been read already, and has this `name`. The other arguments are the user's."""
        study = inference.study
        events = _read_events(study, event, cause)
        _check_not_negative(study, time, "time", name)
        entries = study.zeros() if entry is None else _read_entries(study, entry)
        times, (start, last) = _grid(np.array([entries, time]))
        if (bad := (start >= last) & (start > 0)).any():
            raise DataError(
                f"The entry {name_of(study.frame, entry, 'entry')!r} is at or after the exit {name!r} in "
                f"{rows_named(study.frame, study.positions[bad])}. A row is at risk only after its entry. Give both on "
                "one clock, and leave out any row that was never followed."
            )
        spells = Spells(times, np.arange(study.size), np.where(start > 0, start + 1, 0), last, events.status)
        spells, histories = joined_rows(study, spells, inference.sampling.clusters, entry is not None)
        with np.errstate(over="ignore"):  # a time of 0.3 must count at 0.3, however it was computed or stored
            slack = 1 + (1e-7 if np.array_equal(time, time.astype(np.float32)) else ROUND_OFF)
        is_split = histories is None and _seem_split(spells[study.of_arms(spells.rows, study.arms)])
        return cls(spells, events, name, histories or Histories(np.full(study.size, -1)), is_split, slack)

    @property
    def name(self) -> str:
        return f"{self.time_name} to {self.events.words}"

    def check_not_outcome(self, labels: Collection[Hashable], option: str) -> None:
        if found := [each for each in (self.time_name, self.events.name) if each in labels]:
            raise DataError(f"{option} has {found[0]!r}, which is the outcome. It must be known beforehand.")

    @property
    def is_censored(self) -> Array:
        """A mask of the rows after which a person is no longer seen, though without any event."""
        return (self.spells.status == NO_EVENT) & (self.histories.following < 0)


def read_times(study: Study, time: Any, event: Any) -> Array:
    """The time of each row of the arms. One error names the gaps in the `event` too."""
    if study.has_effect:
        study.check_outcome(time)
    with along_with(partial(_labels, study, event)):
        return _numbers(study, time, "time", "A censored row needs the time at which it was last seen.")


def _numbers(study: Study, given: Any, role: str, advice: str) -> Array:
    if vector(study.frame, given, role).dtype.kind in "mM":
        raise DataError(f"The {role} holds dates or durations. Give it as numbers, such as (end - start).dt.days.")
    return study.numbers(given, role, study.arms, advice)


def _read_entries(study: Study, entry: Any) -> Array:
    entries = _numbers(study, entry, "entry", "Give 0 to a row that was followed from the start.")
    _check_not_negative(study, entries, "entry", name_of(study.frame, entry, "entry"))
    return entries


def _check_not_negative(study: Study, times: Array, role: str, name: Hashable) -> None:
    if (bad := times < 0).any():
        rows = rows_named(study.frame, study.positions[bad])
        raise DataError(f"The {role} {name!r} is negative in {rows}. Count it from the treatment.")


def _labels(study: Study, event: Any) -> tuple[Array, list[Hashable]]:
    """The arms' rows' codes for the labels of `event`, and those labels. Yes and no are 1 and 0."""
    positions = study.of_arms(study.positions, study.arms)
    advice = "Give 0 to a row that was censored."
    found = read_groups(study.frame, event, positions, f"event {name_of(study.frame, event, 'event')!r}", advice)
    return found.values, [_spelled(label) for label in found.levels or []]


def _spelled(label: Any) -> Hashable:
    """A column that holds text has its codes as text too."""
    return int(label) if isinstance(label, str) and label.isdecimal() else as_flag(label)


def _read_events(study: Study, event: Any, cause: Any) -> Events:
    if study.has_effect:
        study.check_outcome(event)
    name, (codes, labels) = name_of(study.frame, event, "event"), _labels(study, event)
    causes = [label for label in dict.fromkeys(labels) if label != 0]
    wanted = 1 if cause is None else _spelled(cause)
    if cause is not None:
        _check_cause(name, wanted, causes, is_any_censored=0 in labels)
    elif others := [label for label in causes if label != 1]:
        raise DataError(
            f"The event {name!r} must be 1 for an event and 0 for a censored time, but it is {listing(others)} too. "
            "If those are causes, say which one you want with cause=. Do not recode the others as censored: that "
            "would overstate the risk."
        )
    _warn_of_censoring_flag(study.frame, event)
    by_label = np.array([NO_EVENT if label == 0 else EVENT if label == wanted else COMPETING for label in labels])
    status = study.from_arms(by_label[codes], study.arms).astype(np.int8)
    study.check_events_are_last(status != NO_EVENT, name)
    return Events(status, name, None if cause is None else wanted, tuple(each for each in causes if each != wanted))


def _check_cause(name: Hashable, cause: Any, causes: list[Hashable], is_any_censored: bool) -> None:
    if not isinstance(cause, Hashable) or cause not in causes:
        raise DataError(f"No row in use has cause={cause!r}. The causes in {name!r} are {listing(causes) or 'none'}.")
    if named := [label for label in causes if _names_censoring(label)]:
        raise DataError(
            f"The event {name!r} must be 0 for censoring, so {named[0]!r} would count as a competing cause. Recode it "
            f"with .astype(object).replace({{{named[0]!r}: 0}})."
        )
    if not is_any_censored:
        warn(f"The event {name!r} is never 0, so no row is censored, and each of {listing(causes)} counts as a cause.")


def _names_censoring(name: Hashable) -> bool:
    return bool(CENSORING.search(str(name).lower()) and not NEGATED.search(str(name).lower()))


def _warn_of_censoring_flag(frame: pd.DataFrame, event: Any) -> None:
    """Warn if the event's name says that 1 means censored, as a trial's CNSR does."""
    name = name_of(frame, event, "event")
    if not _names_censoring(name):
        return
    if has_column(frame, name):  # data["CNSR"] == 0 keeps the column's name, but none of its values
        stored, given = (vector(frame, each, "event").astype(object) for each in (name, event))
        if not (stored == given).any():
            return
    warn(
        f"The event {name!r} is named like a flag for censoring, but 1 is read as an event and 0 as censored. If 1 "
        f"means censored there, pass event=(data[{name!r}] == 0).rename('event'). Otherwise give it another name."
    )


def _grid(time: Array) -> tuple[Array, Array]:
    """The distinct times from 0, and each time's index among them. Times that differ by round-off are tied."""
    times, indices = np.unique(np.append(time, 0.0), return_inverse=True)
    is_new = np.append(True, np.diff(times) > ROUND_OFF * times[1:])
    return times[is_new], (is_new.cumsum() - 1)[indices[:-1]].reshape(time.shape)


@overridable
def joined_rows(
    study: Study, spells: Spells, clusters: Array | None, has_entry: bool
) -> tuple[Spells, Histories | None]:
    """The spells, and which of them go on in others. A cluster is taken for one person if its rows never overlap."""
    if clusters is None or not has_entry:
        return spells, None
    rows = study.of_arms(spells.rows, study.arms)
    people = clusters.max() + 1 + spells.rows  # the rows that were not read stand alone
    people[rows] = clusters[rows]
    histories = Histories.of(people, spells.last)
    return spells, None if (spells.first <= histories.last(spells.last, -1)).any() else histories


def _seem_split(spells: Spells) -> bool:
    """Whether there are late entries, and each comes just when another row ends without an event."""
    entering = np.bincount(spells.first[spells.first > spells.first.min()] - 1, minlength=len(spells.times))
    return bool(entering.any() and (entering <= spells.ending(1.0 * (spells.status == NO_EVENT))).all())
