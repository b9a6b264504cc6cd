"""Each margin of a known population: before weighting, after, and wanted."""

import numpy as np

from balancing.data import Study
from balancing.modelling.weighting import Weighting
from balancing.reporting.groups import groups
from balancing.reporting.report import cell, is_share
from balancing.reporting.table import term_means

MOST_SHOWN = 60


def margins_table(study: Study, weighting: Weighting) -> list[tuple[str, ...]]:
    """A heading, and a row for each term. Of too many terms, it keeps those furthest off, and then those moved most."""
    before, after = (term_means(study, groups(study, stage)) for stage in (None, weighting))
    ranked = np.lexsort([-np.abs(after[0] - before[0]), -np.abs(after[0] - after[1]).round(4)])
    values, shares = study.in_units(np.array([before[0], *after])), is_share(study)
    means = {term.column: index for index, term in enumerate(study.terms) if term.name == term.column}
    rows: list[tuple[str, ...]] = [("Margin", "Before", "After", "Wanted")]
    for index in np.sort(ranked[:MOST_SHOWN]):
        term, own = study.terms[index], values[:, index]
        name = str(term.name)
        if term.is_spread and term.column in means:  # the term is centred on the wanted mean, but an SD is not
            name, index = f"SD of {term.column}", means[term.column]
            own = np.sqrt(np.maximum(own - np.square(values[:, index] - values[-1, index]), 0))
        scale = study.sd[index] * study.scale[index]
        rows.append((name, *(cell(value, np.nan, scale / 10, shares[index]) for value in own)))
    if (rest := len(study.terms) - MOST_SHOWN) > 0:
        rows.append((f"and {rest:,} more, in balance_table()", "", "", ""))
    return rows
