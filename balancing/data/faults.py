"""What the tables' profiles show to be missing: the errors, the warnings, and the notes on rows that are left out."""

from collections.abc import Hashable, Mapping

import pandas as pd

from balancing.data.chunk import DATA, NEGLIGIBLE, TARGET, WEIGHTS_OPTION, TableReader
from balancing.data.formula import sources_of
from balancing.data.profile import Profile, over_tables
from balancing.data.sample import SAMPLE, Sample
from balancing.data.treatment import refuse_missing
from balancing.errors import DataError, MissingValues, counted, listing, warn

DROPPED = "dropped for missing covariates"
EMPTY = "is wholly empty, and gets weight 0", "are wholly empty, and get weight 0"


def refuse_no_rows(table: str) -> DataError:
    return DataError(f"The {table} has 0 rows.")


def check_rows(table: str, profiles: Mapping[str, Profile], reader: TableReader) -> list[str]:
    """Notes on a table's rows that are not in use. If a weight or a treatment is missing, one error lists all gaps."""
    profile, option = profiles[table], WEIGHTS_OPTION[table]
    if not profile.rows:
        raise refuse_no_rows(table)
    notes = []
    if profile.empty:
        notes.append(_left_out(profile.empty, table, *EMPTY))
        if profile.empty < profile.rows:
            warn_of_empty_rows(profile.empty, table)
    if profile.weightless:
        tiny = f", or below {NEGLIGIBLE:g} of the largest" if profile.tiny else ""
        notes.append(_left_out(profile.weightless, table, "has", "have") + f" {option} of 0{tiny}")
    if not profile.used:
        raise DataError(f"No rows are left: {notes[-1]}.")

    lines = []
    if profile.bad_weights:
        lines.append(str(refuse_weights(table, str(profile.bad_weights))))
    if profile.no_arm:
        lines.append(str(refuse_missing(reader.treatment, str(profile.no_arm), pd.Series(profile.marks, dtype=object))))
    if lines:
        raise MissingValues("\n".join(lines + _lines_on_gaps(profiles, reader, may_drop=True)))
    return notes


def refuse_weights(table: str, rows: str) -> MissingValues:
    return MissingValues(f"{WEIGHTS_OPTION[table]} is negative, missing or infinite in {rows}.")


def warn_of_empty_rows(count: int, table: str) -> None:
    if count:
        warn(f"{_left_out(count, table, *EMPTY)}.")


def _left_out(count: int, table: str, one: str, many: str) -> str:
    """Words that count some of a table's rows. `one` and `many` go on in the singular and the plural."""
    whose = "" if table == DATA else f"of the {table} "
    return counted(count, "row", whose + one, whose + many)


def check_gaps(profiles: Mapping[str, Profile], reader: TableReader, may_drop: bool) -> None:
    """Refuse missing covariates under missing="raise", and a column with no values under any policy."""
    lines = _lines_on_gaps(profiles, reader, may_drop)
    if lines:
        raise MissingValues("\n".join(lines))


def _lines_on_gaps(profiles: Mapping[str, Profile], reader: TableReader, may_drop: bool) -> list[str]:
    found, used = over_tables(profiles, "gaps"), over_tables(profiles, "used")
    if not found:
        return []
    gaps = {source.label: found[source].count for source in sources_of(reader.products) if source in found}
    empty = [label for label, count in gaps.items() if count == used]
    if empty:
        return [f"Every value of {listing(empty)} is missing. Leave it out of the covariates."]
    if reader.missing != "raise":
        return []
    counts = [f"{label!r} ({count:,})" for label, count in gaps.items()]
    cure = (
        "Impute them several times and combine the estimates with bl.pool, or pass missing='drop' to give those "
        "rows weight 0. missing='indicator' fills them in and balances the missingness, which can leave a bias."
        if may_drop
        else "Pass missing='indicator' to fill them in and show the missingness."
    )
    return [f"Covariates have missing or infinite values: {', '.join(counts[:20])}. {cure}"]


def note_on_dropped(dropped: Mapping[Hashable, int], left: int, is_known: bool) -> str:
    """A note on each group's rows that missing="drop" left out. Raises if no row is `left`."""
    note = counted(sum(dropped.values()), "row", DROPPED, DROPPED)
    if not left:
        raise DataError(f"No rows are left: {note}.")
    return f"{note}: " + ", ".join(f"{count:,} of {_whose(group, is_known)}" for group, count in dropped.items())


def _whose(group: Hashable, is_known: bool) -> str:
    return f"the {group}" if is_known and group in (SAMPLE, TARGET) else f"arm {group!r}"


def check_target_kept(sample: Sample, dropped: Mapping[Hashable, int]) -> None:
    """Warn if rows of the target were dropped. Unlike a reweighted arm's, they change whom an estimate is for."""
    arm = sample.target.group
    count = sum(dropped.values()) if arm is None else dropped.get(arm, 0)
    if not count:
        return
    left = sum(map(sample.count, sample.groups)) if arm is None else sample.count(arm)
    whose = "the data" if arm is None else _whose(arm, sample.target.known)
    warn(
        f"The target has changed: missing='drop' left out {count:,} of the {left + count:,} rows of {whose}, so "
        f"estimates describe only the {counted(left, 'row')} with complete covariates. To keep them all, use "
        "multiple imputation: fill the gaps several times, fit each, and combine the estimates with bl.pool."
    )
