"""Tell a table of counted cells from a population's rows.

A *table of cells* has one row for each combination of some levels, and a column that says how many people it holds.
"""

import math
import re
from collections.abc import Hashable

import pandas as pd

from balancing.data.frame import column, find, has_column

HEAD = 10_000  # rows, which are enough to tell
MOST_VALUES = 125  # of a number that defines cells, as age in years may
COUNTS = re.compile(r"n|(.*[ _.])?(count|freq|frequency|people|persons|pop|population|share)s?", re.IGNORECASE)


def holds_cells(sample: pd.DataFrame, target: pd.DataFrame, labels: list[Hashable]) -> bool:
    """Whether the target's rows are cells in the covariates `labels`, or in all the columns that the sample has too."""
    head = target.iloc[:HEAD].dropna(how="all")
    others = [label for label in head if not has_column(sample, label)]
    is_counted = any(COUNTS.fullmatch(str(label)) for label in others)
    covariates = pd.concat([column(head, label, "covariate") for label in labels], axis=1)
    return _are_cells(covariates, is_counted) or _are_cells(head.drop(columns=others), is_counted)


def _are_cells(keys: pd.DataFrame, is_counted: bool) -> bool:
    """Whether the columns hold levels, and no two rows are alike."""
    numbers = keys.select_dtypes("number", exclude=["timedelta", "complex"])
    if (numbers.nunique() > MOST_VALUES).any() or (numbers.astype(float) % 1 > 0).any(axis=None):
        return False
    keys = keys.astype(str)  # a column that is no covariate may hold anything
    # People differ too if they have many columns, but they leave most combinations of the levels out.
    is_full = 2 * len(keys) > math.prod(keys.nunique().tolist())
    return (is_full or is_counted) and not keys.duplicated().any()


def unused_counts(sample: pd.DataFrame, target: pd.DataFrame, labels: list[Hashable]) -> list[Hashable]:
    """If the target is a table of cells, its other columns that could count them. The likeliest comes first."""
    covariates = {find(target.columns, label) for label in labels}
    numbers = target.iloc[:HEAD].select_dtypes("number", exclude=["timedelta", "complex"])
    found = [label for label, values in numbers.items() if label not in covariates and _may_count(values.dropna())]
    found.sort(key=lambda label: (not COUNTS.fullmatch(str(label)), has_column(sample, label)))
    return found if found and holds_cells(sample, target, labels) else []


def _may_count(values: pd.Series) -> bool:
    """Whether the values vary and are not negative, and are not just the index that to_csv writes."""
    return values.nunique() > 1 and values.min() >= 0 and values.tolist() != list(range(len(values)))
