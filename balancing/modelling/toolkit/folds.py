"""Shuffle a study's rows and deal them into folds.

The result depends on the seed and on the rows' values. It does not depend on how the rows, columns or levels were
arranged, nor on the covariates' names, signs or units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import DataError
from balancing.support.arrays import Array, canonical_order, projected, sum_of_squares
from balancing.support.rows import gather


@dataclass(frozen=True, eq=False)
class Folds:
    """A study's rows, dealt into folds.

    Attributes:
        order: The random order in which a learner gets the rows. A learner may cut them into folds of its own without
            shuffling, so the rows of one unit lie together.
        numbers: Each row's fold.
    """

    study: Study
    order: Array
    numbers: Array

    @classmethod
    def deal(cls, study: Study, count: int, seed: int, clusters: Array | None, y: Array | None = None) -> "Folds":
        """Make `count` folds, each with its share of every arm.

        The units that are dealt are clusters, or else rows. A bootstrap draw's copies of one row are one unit.
        """
        units = gather(study.positions, "A cross-fitted learner, such as outcome_model=,").copy()
        if clusters is not None:
            units[study.sampled] = -1 - clusters
        available = len(np.unique(units[study.sampled]))
        if count > available:
            what = "rows" if clusters is None else "clusters"
            raise DataError(f"folds={count} is more than the {available:,} {what}.")
        by_value = canonical_order(study.lean_X, last=[*tie_breakers(study, y), units])
        generator = np.random.default_rng(seed)

        def shuffled(labels: Array) -> Array:
            """A random rank for each label, given in each of its rows."""
            ranks = _numbered(labels, by_value)
            return generator.permutation(ranks.max() + 1)[ranks]

        units = shuffled(units)
        order = np.lexsort([shuffled(study.positions), units])

        # Sort the shuffled units by the groups that they span, and deal them round like cards.
        spans = pd.Series(_numbered(study.group_numbers, by_value)).groupby(units)
        dealt = np.lexsort([spans.min(), spans.max()])
        return cls(study, order, np.argsort(dealt)[units] % count)

    @cached_property
    def features(self) -> Array:
        """What a learner sees: the terms, sorted by name, with mean 0 and SD 1."""
        self.study.target.need_rows("A learner needs the target's rows: pass the target as a DataFrame, not as means.")
        return self.features_of(self.study.X)

    def features_of(self, X: Array) -> Array:
        """The same for any rows, given their standardised terms."""
        study, shares = self.study, self.study.shares()
        order, means = np.argsort([str(term.name) for term in study.terms], kind="stable"), shares @ study.X
        features = (X - means)[:, order]
        features /= np.sqrt(sum_of_squares(study.X, shares, centre=means))[order]
        return features.round(9, out=features)  # or else round-off decides on which side of a tree's split a value lies

    def alike(self) -> Array:
        """A number for each row, shared by the rows that have the same arm, terms and sampling weight."""
        rows = np.column_stack([self.study.group_numbers, self.study.base(), self.features])
        return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def tie_breakers(study: Study, y: Array | None = None) -> list[Array]:
    """Keys for rows that `canonical_order` cannot tell apart: copies, and the mirror images of a symmetric design."""
    X, groups = study.lean_X, study.group_numbers
    sizes = np.bincount(groups)[groups]  # these tell the groups apart without their labels
    others = [sizes, study.base(), *([] if y is None else [y - y.mean()])]
    # If all that is symmetric too, only the terms' names are left.
    names = np.argsort(np.argsort([str(term.name) for term in study.terms], kind="stable"))
    return [*(projected(X, each) for each in others), *others, X @ np.cos(1 + names), groups]


def _numbered(labels: Array, order: Array) -> Array:
    """Each row's label as a number from 0, given out as the labels first appear in this order of the rows."""
    numbers = np.empty(len(labels), dtype=int)
    numbers[order] = pd.factorize(labels[order])[0]
    return numbers
