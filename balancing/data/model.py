"""The outcome and the columns of a regression's formula, on the rows of a study's arms."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from balancing.data.code import Code
from balancing.data.covariates import specify
from balancing.data.formula import Source, columns_of, labels_of, read_terms, sides, sources_of
from balancing.data.frame import find, has_column
from balancing.data.regressors import ArmRows, FormulaTerm
from balancing.data.study import Study
from balancing.errors import DataError, along_with
from balancing.support.arrays import Array


@dataclass(frozen=True)
class ModelMatrix:
    """`y` and `X` have a row for each row of the study, with 0 for those in no arm.

    A term such as `treat:sex` has two sides. `factors` has the columns of the sides that read only treatments, and
    `moderators` those of the sides that go with them. Each is None if there are none.
    """

    outcome: Hashable
    y: Array
    names: list[str]
    X: Array
    factors: Array | None = None
    moderators: Array | None = None


def model_matrix_of(study: Study, formula: Any, read: Callable[[Hashable], Array] | None = None) -> ModelMatrix:
    """A formula's outcome and columns. A factor's first level is its reference, unlike a covariate's.

    `read` reads a column on the formula's left, if that is no usual outcome.
    """
    left, right = sides(formula) if isinstance(formula, str) else ("", "")
    if not (left.strip() and right.strip()):
        raise DataError(f"A regression needs a formula with an outcome and terms, as 'y ~ treat', not {formula!r:.80}.")
    terms = read_terms(right, study.frame)
    if not terms:
        raise DataError(f"The formula {formula!r} has no terms, not even an intercept.")
    parts = _parts(terms)
    with along_with(lambda: ArmRows(study, list(parts.values()))):
        outcome, y = _outcome(study, left.strip(), read)
    if outcome in parts:
        raise DataError(f"The outcome {outcome!r} is on both sides of the formula.")
    study.warn_of_mediators(set(columns_of(study.frame, [tuple(parts.values())])))
    names, X = _columns(study, terms, right.strip())
    if len(set(names)) < len(names):
        raise DataError(f"Two coefficients would be named {max(names, key=names.count)!r}. Rename that column.")
    factors, moderators = (
        _columns(study, [[("1", None)], *side], right.strip())[1][:, 1:] if side else None
        for side in _sides(study, terms)
    )
    return ModelMatrix(outcome, y, names, X, factors, moderators)


def covariate_matrix(study: Study, covariates: Any) -> tuple[list[Hashable], Array]:
    """The labels of a list or a formula of covariates, and their columns on the arms' rows: one for every level."""
    products = specify(study.frame, covariates, study.treatment)
    terms: list[FormulaTerm] = [[(repr(part), part) for part in product] for product in products]
    _, X = ArmRows(study, list(_parts(terms).values())).columns(terms, str(covariates), full_rank=False)
    return labels_of(products), X


def _parts(terms: list[FormulaTerm]) -> dict[str, Source | Code]:
    return {label: part for term in terms for label, part in term if part is not None}


def _columns(study: Study, terms: list[FormulaTerm], text: str) -> tuple[list[str], Array]:
    return ArmRows(study, list(_parts(terms).values())).columns(terms, text)


def _sides(study: Study, terms: list[FormulaTerm]) -> tuple[list[FormulaTerm], list[FormulaTerm]]:
    """Of the terms that read a treatment: the sides that are functions of a dose or of periods, and the moderators."""
    treatments = {find(study.frame.columns, each) for each in study.treatments}
    factors, moderators = dict[tuple, None](), dict[tuple, None]()
    for term in terms:
        own, others, has_treatment = [], [], False
        for label, part in (pair for pair in term if pair[1] is not None):
            sources = sources_of([(part,)])
            rest = [each for each in sources if find(study.frame.columns, each.label) not in treatments]
            has_treatment |= len(rest) < len(sources)
            if not rest:
                own.append((label, part))
            elif len(rest) == len(sources):
                others.append((label, part))
            else:  # code such as I(treat * age)
                others += [(str(each.label), each) for each in rest]
        if own:
            factors[tuple(own)] = None
        if has_treatment and others:
            moderators[tuple(others)] = None
    return study.functions_of_treatments([list(each) for each in factors]), [list(each) for each in moderators]


def _outcome(study: Study, text: str, read: Callable[[Hashable], Array] | None) -> tuple[Hashable, Array]:
    """The name of the formula's left side, and its value in each row of the study."""
    terms = [[(text, Source(text))]] if has_column(study.frame, text) else read_terms(f"0 + {text}", study.frame)
    part = terms[0][0][1] if len(terms) == 1 == len(terms[0]) else None
    if isinstance(part, Source) and not part.as_factor:
        if study.has_effect:
            study.check_outcome(part.label)
        return part.label, read(part.label) if read else study.outcome(part.label, study.arms)
    if isinstance(part, Code):
        names, found = ArmRows(study, [part]).columns([[(part.label, part)]], part.label, full_rank=False)
        if len(names) == 1:
            return part.label, found[:, 0]
    raise DataError(f"The left of the formula must be one numeric outcome, not {text!r}. Write arithmetic in I(...).")
