"""What a statistic gives: its values, and their derivatives in each weight.

To first order a value is a weighted mean of those derivatives. So one rule finds the standard errors of effects,
regressions and survival curves alike, and one rule adjusts them.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from balancing.data import Study
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array


class OutcomeRegression(NamedTuple):
    """A regression of an arm's outcomes. If `residuals` is None, they are the ArmMean's `slopes` over its `reach`."""

    leverage: Leverage
    residuals: Array | None = None


@dataclass(frozen=True)
class ArmMean:
    """One arm's part in an estimate, with the derivatives that its standard error needs.

    Attributes:
        parts: Each estimated thing that the value uses, with the value's derivative in it. The arm's weights come
            first. The target's weights and an outcome model's predictions may follow.
        regressions: A function for each regression behind the value. It gives None if that regression changes nothing.
        reach: How much each row's outcome counts, beside its weight. In a subgroup's mean it is 0 for the other rows.
        bias: How large a bias the imbalance that no adjustment could remove may cause. The standard error includes it.
        hidden: Of the noise that leverage takes from each row's residual, the part that no row drawn with it shows.
            None if that is all of it.
    """

    arm: Hashable
    value: float
    parts: list[tuple[Estimated, Array]]
    regressions: tuple[Callable[[], OutcomeRegression | None], ...] = ()
    reach: Array | float = 1.0
    bias: float = 0.0
    hidden: Array | None = None

    @property
    def weights(self) -> Estimated:
        return self.parts[0][0]

    @property
    def slopes(self) -> Array:
        """The derivative in each weight."""
        return self.parts[0][1]

    @cached_property
    def loads(self) -> Array:
        """Each outcome's share of the estimate."""
        return self.weights.values * (self.reach / self.weights.values.sum())


class Values(NamedTuple):
    """A statistic's values. `means(k)` has the derivatives of the k-th, by arm, and `adjusted_for(k)` its words."""

    values: Array
    means: Callable[[int], list[ArmMean]]
    adjusted_for: Callable[[int], str] = lambda _: ""


# The last argument says which rows of the original study the given study has: ALL, or a resample's by number.
Statistic: TypeAlias = Callable[[Study, Weighting, slice | Array], Values]
ALL = slice(None)
