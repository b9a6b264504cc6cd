"""A paper's first table: the arms' sizes, means and differences, before and after weighting."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from balancing.data import Study, Term, overridable
from balancing.errors import DataError, suggestion
from balancing.modelling.weighting import Weighting
from balancing.reporting.groups import ZERO_WEIGHT, Group, groups, shows_target, target_is_means
from balancing.reporting.markup import Report
from balancing.reporting.table import differences, term_means, term_variances
from balancing.support.arrays import Array, effective_size


@overridable
def paper_table(study: Study, weighting: Weighting, method: str, labels: Any) -> Report:
    """The result of `Fit.report`. `method` is the method's name."""
    names = term_labels(study, labels)
    stages = {"Before weighting": (None, groups(study, None)), "After weighting": (weighting, groups(study, weighting))}
    columns = [["Rows", "Effective size", *names]]
    header, shares = [""], is_share(study)
    for weights, compared in stages.values():
        means = study.in_units(term_means(study, compared))
        with np.errstate(invalid="ignore"):  # negative weights can give a negative variance
            sds = np.sqrt(term_variances(study, compared)) * study.scale
        for group, own, sd in zip(compared, means, sds, strict=True):
            cells = map(cell, own, sd, study.sd * study.scale, shares)
            columns.append([*size_cells(study, group), *cells])
            header.append(_heading(study, group, labels or {}))
        columns.append(["", "", *(fixed(each, 3) for each in differences(study, weights))])
        header.append("SMD")
    notes = table_notes(study, weighting, method, _explanations(study, labels or {}))
    return Report(tuple(stages), tuple(header), tuple(zip(*columns, strict=True)), notes)


def table_notes(study: Study, weighting: Weighting, method: str, explanations: list[str]) -> tuple[str, ...]:
    own = (note[0].upper() + note[1:].removesuffix(".") + "." for note in (*study.notes, *weighting.notes) if note)
    return f"Weights: {method}. Estimand: {study.target.description}.", *explanations, *own


def term_labels(study: Study, labels: Any) -> list[str]:
    """Each term's name under the user's `labels`. A label for a factor's column also names its levels."""
    if not isinstance(labels, Mapping | None):
        raise DataError(f"labels must be a mapping such as {{'wt71': 'Weight (kg)'}}, not a {type(labels).__name__}.")
    labels, every = labels or {}, [*study.terms, *study.skipped]
    known = dict.fromkeys([*(term.column for term in every), *(term.name for term in every), *_arm_names(study)])
    if unknown := [name for name in labels if name not in known]:
        raise DataError(
            f"labels has {unknown[0]!r}, which is no covariate, term or arm. {suggestion(unknown[0], known)}"
        )

    def name(term: Term) -> Hashable:
        if term.name not in labels and term.level is not None and term.column in labels:
            return f"{labels[term.column]}: {term.level}"
        return labels.get(term.name, term.name)

    return [str(name(term)) for term in study.terms]


def _arm_names(study: Study) -> list[str]:
    if len(study.arms) == 1:
        return ["Sample", "Target"]
    return [f"{study.treatment} = {arm}" for arm in study.arms] + ["Target"] * shows_target(study)


def _heading(study: Study, group: Group, labels: Mapping[Hashable, Any]) -> str:
    spans = [*study.arms.values()]
    index = spans.index(group.rows) if group.rows in spans else len(spans)
    return str(labels.get(name := _arm_names(study)[index], name))


def is_share(study: Study) -> Array:
    """A mask of the terms that are 0 or 1 in every row."""
    real = slice(-1 if target_is_means(study) else None)
    low, high = study.in_units(np.array([study.scaling.low[real].min(axis=0), study.scaling.high[real].max(axis=0)]))
    return study.scaling.two_valued & (np.abs(low) < 1e-9) & (np.abs(high - 1) < 1e-9)


def size_cells(study: Study, group: Group) -> list[str]:
    if group.is_mean:
        return ["", ""]
    has_weight = np.abs(group.p) >= ZERO_WEIGHT * study.shares(group.rows)
    return [f"{np.count_nonzero(has_weight):,}", f"{effective_size(group.p):,.1f}"]


def cell(mean: float, sd: float, scale: float, is_share: bool) -> str:
    """The text "mean (SD)", or a percentage. A term's whole row has the decimals that show `scale` to three digits."""
    if is_share:
        return f"{fixed(100 * mean, 1)}%"
    digits = max(0, 2 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 2
    shown = [fixed(each, digits) if digits <= 6 and abs(each) < 1e12 else f"{each:.3g}" for each in (mean, sd)]
    return shown[0] if np.isnan(sd) else "{} ({})".format(*shown)


def fixed(value: float, digits: int) -> str:
    return f"{round(float(value), digits) + 0.0:,.{digits}f}"  # the sum turns −0 into 0


@overridable
def smd_denominator(study: Study, labels: Mapping[Hashable, Any]) -> str:
    """Words for the SD that standardises a difference."""
    if len(study.arms) == 1:
        return "the root of the mean of two variances, that of the observed rows and that of the others"
    if study.target.group is None:
        return "the root of the mean of the arms' variances"
    arm = f"{study.treatment} = {study.target.group}"
    return f"the SD of the arm {labels.get(arm, arm)}"


def _explanations(study: Study, labels: Mapping[Hashable, Any]) -> list[str]:
    denominator = smd_denominator(study, labels)
    if shows_target(study) and len(study.arms) > 1:
        difference = "the largest difference between two of the means"
    elif len(study.arms) > 2:
        difference = "the largest difference between two arms' means"
    else:
        difference = "the first mean less the second"
    return [
        "Cells are means, with SDs in brackets. Rows are those with weight, and the effective size is Kish's.",
        f"SMD is the standardised mean difference: {difference}, divided by {denominator}. That denominator is taken "
        "before weighting, and serves both columns. Where it would be 0, it is the whole sample's SD.",
        "A 0/1 column or a factor's level is shown as a percentage. Its difference is standardised too, with "
        "m(1-m) as the variance of a share m.",
        *["Sampling weights count both before and after."] * (study.weights is not None),
    ]
