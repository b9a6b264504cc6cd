"""Put a target's rows under the sample's, so that both are encoded alike."""

from collections import Counter
from collections.abc import Hashable

import pandas as pd

from balancing.data.columns import is_category, read_labels
from balancing.data.frame import column
from balancing.data.population.spelling import Spelling
from balancing.data.text import folded


def stack(sample: pd.DataFrame, target: pd.DataFrame, labels: list[Hashable]) -> pd.DataFrame:
    """The given columns of both tables."""
    stacked = {}
    for label in labels:
        pair = [column(sample, label, "covariate"), column(target, label, "covariate", table="target")]
        pair[1] = _respelt(pair[0], pair[1], label)
        if any(map(is_category, pair)):
            stacked[label] = _as_category(pair, label)
        else:
            same = pair[0].dtype == pair[1].dtype
            stacked[label] = pd.concat([part if same else part.astype(object) for part in pair], ignore_index=True)
    return pd.DataFrame(stacked, copy=False)


def _respelt(ours: pd.Series, theirs: pd.Series, label: Hashable) -> pd.Series:
    """The target's column, with the sample's spelling for each level that differs only in case, spaces or type."""
    if all(pd.api.types.is_numeric_dtype(part.dtype) for part in (ours, theirs)):
        return theirs
    first, other = (read_labels(part, label).levels or [] for part in (ours.iloc[:10_000], theirs))
    if set(other) <= set(first):
        return theirs
    spelling = Spelling(own := read_labels(ours, label).levels or [])
    found = {folded(level): own[codes[0]] for level in other if len(codes := spelling.codes(level)) == 1}
    # A level that is spelt in two ways may be two levels, and is left to the checks of the whole column.
    uses = Counter(found.values())
    changed = {key: level for key, level in found.items() if key != folded(level) and uses[level] == 1}
    if not changed:
        return theirs
    levels = theirs.cat.categories if is_category(theirs) else theirs.dropna().unique()
    return theirs.map({level: changed.get(folded(level), level) for level in levels})


def _as_category(pair: list[pd.Series], label: Hashable) -> pd.Series:
    """The levels keep the user's order. If both tables give one, an ordered one wins, then the longer."""
    dtypes = (part.dtype for part in pair if is_category(part))
    leader = max(dtypes, key=lambda dtype: (bool(dtype.ordered), len(dtype.categories)))
    both = read_labels(pd.concat([part.astype(object) for part in pair], ignore_index=True), label)
    found = both.levels or []
    declared = {folded(level): level for level in leader.categories}
    categories = declared | {folded(level): level for level in found}
    # A level that the order omits has no place in it.
    ordered = bool(leader.ordered) and len(categories) == len(declared)
    values = pd.Categorical.from_codes(both.values, pd.Index(found, dtype=object, tupleize_cols=False))
    order = pd.Index(list(categories.values()), dtype=object, tupleize_cols=False)
    return pd.Series(values.set_categories(order, ordered=ordered))
