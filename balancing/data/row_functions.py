"""Functions of a row's own terms and sampling weight. They are what a fit's rule for new rows is made of.

Write one with NumPy, as in `np.exp(predictor) * SamplingWeight()`. Nothing is computed then: the operations are only
recorded, so they can be applied to any rows later, and stored without any code.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from balancing.data.columns import Term
from balancing.data.scaling import Scaling
from balancing.data.study import Study
from balancing.errors import DataError
from balancing.support.arrays import Array, as_slice

# A saved rule calls these by name, so none may be removed.
IN_NUMPY = "add subtract multiply divide negative power absolute sign exp log logaddexp maximum minimum heaviside"
IN_SCIPY = "expit log_expit entr rel_entr kl_div huber"
OPERATIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in IN_NUMPY.split()},
    **{name: getattr(special, name) for name in IN_SCIPY.split()},
}
HALVINGS = 64  # of an interval that may hold every float, after which its ends agree to round-off
FARTHEST = 1e100
SAME = 1e-6  # the distance, in standardised units, within which two rows are equal


@dataclass(eq=False)
class NewRows:
    """Some rows to evaluate functions on. `rows[function]` gives its values, and works each out once.

    Attributes:
        matrix: Gives the terms, in the user's units.
        columns: The term in each column of that matrix.
        weights: The sampling weights, on the user's scale.
        table: Gives the rows as the user's table has them.
        unknown: The values that a `Root` is trying.
    """

    matrix: Callable[[], Any]
    columns: list[Term]
    weights: Array
    table: Callable[[], pd.DataFrame]
    unknown: Array | None = None
    known: dict["RowFunction", Any] = field(default_factory=dict)

    @classmethod
    def of(cls, X: Any, weights: Array, table: Callable[[], Any], terms: list[Term], scaling: Scaling) -> "NewRows":
        """Some of a study's own rows, given their standardised `terms`."""
        return cls(lambda: X * scaling.scale + scaling.centre, terms, weights, table)

    def __getitem__(self, function: "RowValue") -> Any:
        if not isinstance(function, RowFunction):
            return function
        if function not in self.known:
            self.known[function] = function.evaluate(self)
        return self.known[function]

    def at(self, unknown: Array, function: "RowValue") -> Any:
        """A function's values if the `Unknown` has these."""
        self.unknown = unknown
        self.known = {each: values for each, values in self.known.items() if not each.has_unknown}
        return self[function]

    @cached_property
    def _terms(self) -> Any:
        return self.matrix()

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {term.name: place for place, term in enumerate(self.columns)}

    def terms(self, names: Sequence[Hashable]) -> Any:
        return self._terms[:, as_slice(np.array([self._places[name] for name in names]))]

    def standardised(self, study: Study) -> Array:
        """As the study's own `X`."""
        return np.asarray(self.terms(list(study.names)) - study.scaling.centre) / study.scale

    def take(self, some: slice | Array) -> "NewRows":
        return NewRows(lambda: self._terms[some], self.columns, self.weights[some], lambda: self.table().iloc[some])


class RowFunction(NDArrayOperatorsMixin):
    """A number for each row, which depends on that row alone."""

    __hash__, __eq__ = object.__hash__, object.__eq__  # NumPy's would compare row by row

    has_unknown = False

    def evaluate(self, rows: NewRows) -> Any:
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in OPERATIONS:
            return NotImplemented
        return Applied(ufunc.__name__, tuple(each if isinstance(each, RowFunction) else float(each) for each in inputs))


RowValue: TypeAlias = Any  # a RowFunction, or a number that holds for every row


@dataclass(frozen=True, eq=False)
class Applied(RowFunction):
    """One of the `OPERATIONS`. More than two arguments are combined from the left."""

    operation: str
    arguments: tuple[RowValue, ...]

    def __post_init__(self) -> None:
        if self.operation not in OPERATIONS:
            raise ValueError(f"There is no operation {self.operation!r}.")
        object.__setattr__(self, "has_unknown", any(getattr(each, "has_unknown", False) for each in self.arguments))

    def evaluate(self, rows: NewRows) -> Any:
        ufunc, values = OPERATIONS[self.operation], (rows[each] for each in self.arguments)
        return ufunc(*values) if ufunc.nin == 1 else reduce(ufunc, values)


def sum_of(parts: Iterable[RowValue]) -> RowValue:
    """A sum of any length as one step, with its plain numbers added up beforehand."""
    parts = list(parts)
    functions = [each for each in parts if isinstance(each, RowFunction)]
    constant = float(sum(each for each in parts if not isinstance(each, RowFunction)))
    parts = [*functions, constant] if constant or not functions else functions
    return parts[0] if len(parts) == 1 else Applied("add", tuple(parts))


def clipped(value: RowValue, low: float, high: float) -> RowValue:
    """As `np.clip`, which is not among the `OPERATIONS`."""
    return np.minimum(np.maximum(value, low), high)


@dataclass(frozen=True, eq=False)
class SamplingWeight(RowFunction):
    """The row's sampling weight. If the fit has shown what to do with `only` one value, any other is refused."""

    only: float | None = None

    def evaluate(self, rows: NewRows) -> Array:
        if self.only is not None and not np.allclose(rows.weights, self.only, rtol=1e-9, atol=0):
            raise DataError(
                f"All the fit's rows of this arm had the sampling weight {self.only:g}, so its rule does not say how "
                "another one counts. Fit again on rows whose sampling weights vary."
            )
        return rows.weights


@dataclass(frozen=True, eq=False)
class Predictor(RowFunction):
    """(terms − centre) @ slopes, in the user's units. The centre keeps the digits of a term that is far from 0."""

    terms: tuple[Hashable, ...]
    centre: Array
    slopes: Array

    def evaluate(self, rows: NewRows) -> Array:
        X = rows.terms(self.terms)
        if np.abs(self.centre) @ np.abs(self.slopes) < 100:  # few digits cancel, so spare a pass over the terms
            return X @ self.slopes - self.centre @ self.slopes
        return (X - self.centre) @ self.slopes


def linear_predictor(study: Study, slopes: Array, intercept: float = 0.0) -> RowValue:
    """intercept + X @ slopes, where X is a study's standardised terms."""
    used = np.flatnonzero(slopes)
    if not len(used):
        return float(intercept)
    names, means, scale = (
        tuple(study.terms[place].name for place in used),
        study.scaling.centre[used],
        study.scale[used],
    )
    step = 2.0 ** np.round(np.log2(scale))
    centre = np.round(means / step) * step  # the exact means of a small target would give its rows away
    slopes = slopes[used] / scale
    return sum_of([Predictor(names, centre, slopes), intercept + (centre - means) @ slopes])


def has_value(term: Hashable, value: float, unit: float = 1.0) -> RowFunction:
    """Positive where a term has this value but for round-off. `unit` is a typical difference."""
    return 1e-9 - np.abs(Predictor((term,), np.array([value]), np.array([1 / unit])))


@dataclass(frozen=True, eq=False)
class Where(RowFunction):
    """`value` where the `condition` is positive."""

    condition: RowValue
    value: RowValue
    otherwise: RowValue

    def evaluate(self, rows: NewRows) -> Array:
        return np.where(rows[self.condition] > 0, rows[self.value], rows[self.otherwise])


@dataclass(frozen=True, eq=False)
class Unknown(RowFunction):
    """What a `Root` solves for."""

    has_unknown = True

    def evaluate(self, rows: NewRows) -> Any:
        return rows.unknown


@dataclass(frozen=True, eq=False)
class Root(RowFunction):
    """The `Unknown` at which `rising` meets `goal`, or else the nearer of two bounds. It is found by bisection."""

    rising: RowFunction
    goal: RowValue
    lower: RowValue
    upper: RowValue

    def evaluate(self, rows: NewRows) -> Array:
        goal, ends = rows[self.goal], (np.clip(rows[end], -FARTHEST, FARTHEST) for end in (self.lower, self.upper))
        low, high = (np.arcsinh(end) + np.zeros_like(rows.weights) for end in ends)  # which is a logarithm far from 0
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            is_below = rows.at(np.sinh(middle), self.rising) < goal
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        found = np.sinh(low)
        found[np.abs(found) > FARTHEST / 2] *= np.inf  # it never meets the goal
        return np.clip(found, rows[self.lower], rows[self.upper])


@dataclass(frozen=True, eq=False)
class FromData(RowFunction):
    """A function that `holds` something of the fit's data, as a kernel holds some rows. It cannot be saved."""

    function: Callable[[NewRows], Array]
    holds: str

    def evaluate(self, rows: NewRows) -> Array:
        return self.function(rows)

    def column(self, place: int) -> RowValue:
        """One column, if the function gives several."""
        return FromData(lambda rows: rows[self][:, place], self.holds)


class FittedRows:
    """Tells which new rows equal one of some `rows` of a study, in their terms and their sampling weight."""

    def __init__(self, study: Study, rows: slice):
        from scipy.spatial import KDTree

        self.study, self._tree = study, KDTree(np.column_stack([study.X[rows], np.log(study.as_given(rows))]))

    def find(self, rows: NewRows) -> Array:
        """For each new row, the place of an equal one among the study's `rows`, or −1."""
        points = np.column_stack([rows.standardised(self.study), np.log(rows.weights)])
        distances, nearest = self._tree.query(points, distance_upper_bound=SAME)
        return np.where(np.isinf(distances), -1, nearest)


class Extension(NamedTuple):
    """Some features of a study's rows, and how they extend to other rows.

    `combined(c)` is the function of a row that gives `values @ c`. `source` is what made them, such as a `Factor`.
    """

    values: Any
    combined: Callable[[Array], RowValue]
    source: object = None

    @classmethod
    def of(cls, values: Array, function: RowValue) -> "Extension":
        """One feature."""
        return cls(values[:, None], lambda coefficients: coefficients[0] * function)
