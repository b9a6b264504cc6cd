"""An influence, with what the standard errors need to know about it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from balancing.errors import DataError
from balancing.modelling.influence.leverage import Leverage
from balancing.support.arrays import Array

# Given u, each row's influence on u·values. The result has an entry for every row of the study.
Influence: TypeAlias = Callable[[Array], Array]
KEPT = "unlisted='keep' takes a part of the target from the sample"


class NoDerivative(DataError):
    """It is not known how some weights depend on the sample. The message is a clause that says why."""


class Origin(str):
    """Where an influence comes from, as words that follow "From". A `Fallback` also says why it was needed."""

    is_fallback = False


class Fallback(Origin):
    is_fallback = True


OWN_EQUATIONS = Origin("the method's own estimating equations")


@dataclass(frozen=True)
class Derivative:
    """An `Influence`, which can be called as one, with what else the standard errors use.

    Attributes:
        source: Where the influence comes from.
        leverage: Gives the `Leverage` of the regression that the weights imply. By default that fits only a mean.
        residuals: Given u, each row's residual in that regression. By default it is the row's influence over its
            weight.
        through_scale: Given u, each row's influence through the terms' scales, which `influence` takes as given.
        fallback_reason: Given u, the reason for a fallback: a clause that says why the influence may be wrong, or "".
        is_penalised: Whether the objective penalises imbalance, and so may hold as many features as there are rows.
    """

    influence: Influence
    source: Origin = OWN_EQUATIONS
    leverage: Callable[[], Any] | None = None
    residuals: Influence | None = None
    through_scale: Influence | None = None
    fallback_reason: Callable[[Array], str] | None = None
    is_penalised: bool = False

    def __call__(self, u: Array) -> Array:
        return self.influence(u)

    def leverage_of(self, rows: slice, p: Array) -> Any:
        """The leverage, given the rows and the weights p that this is the derivative of."""
        return self.leverage() if self.leverage else Leverage.of_mean(rows, abs(p))


@dataclass(frozen=True, eq=False)
class Deferred:
    """A `Derivative` that is found when it is first needed, since most fits of a path or a bootstrap need none."""

    find: Callable[[], Derivative]

    @cached_property
    def found(self) -> Derivative | str:
        """The derivative, or why there is none."""
        try:
            return self.find()
        except NoDerivative as reason:
            return str(reason)

    def __call__(self, u: Array) -> Array:
        return derivative_of(self)(u)


def derivative_of(influence: Influence | None) -> Derivative:
    """Any kind of influence as a `Derivative`. Raises `NoDerivative` if it is unknown."""
    found = influence.found if isinstance(influence, Deferred) else influence
    if found is None or isinstance(found, str):
        raise NoDerivative(found or "the method does not say how its weights follow the sample")
    return found if isinstance(found, Derivative) else Derivative(found)


def first_reason(parts: Iterable[tuple[Derivative, Array]]) -> str:
    """The first `fallback_reason` that any of some derivatives gives for its own u, or an empty one."""
    return next(filter(None, (each.fallback_reason(u) for each, u in parts if each.fallback_reason)), "")
