"""Constraints on the weights. Each is a function of an arm, as your own are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

import problems
from balancing.errors import DataError, warn
from balancing.modelling.arm import Arm
from balancing.modelling.calling import call
from balancing.modelling.toolkit.kernel import as_kernel, kernel_factor
from balancing.support.options import check_number
from problems.symbols import LABELS, label_arrays

Constraint: TypeAlias = Callable[[Arm], Any]


@dataclass(frozen=True)
class MaxWeight:
    """No weight above `c`, on the scale where an arm's weights have mean 1."""

    c: float

    def __post_init__(self) -> None:
        check_number("MaxWeight's cap", self.c, above=0)

    def __call__(self, arm: Arm) -> cp.Constraint:
        mean, _ = arm.outer
        return (arm.w <= self.c / mean).set_label(f"the cap MaxWeight({self.c:g}){_in_subgroup(mean)}")


@dataclass(frozen=True)
class Bounds:
    """Each weight between `low` and `high` times its base weight, where both have mean 1 in an arm.

    The base weights are the sampling weights, or 1 without them. An infinite bound leaves that side open.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        are_numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in (self.low, self.high))
        if not (are_numbers and self.low <= self.high and self.low < np.inf and self.high > 0):
            raise DataError(
                "Bounds needs two numbers, low and then a positive high, as in Bounds(0.3, 3). It got "
                f"{self.low!r} and {self.high!r}. Use np.inf to leave a side open."
            )

    def __call__(self, arm: Arm) -> list[cp.Constraint]:
        mean = arm.outer[0] / arm.outer[1]
        base = (1 if arm.sample_weights is None else arm.sample_weights) / mean
        sides = [arm.w >= self.low * base] if self.low > (0 if arm.w.is_nonneg() else -np.inf) else []
        sides += [arm.w <= self.high * base] if self.high < np.inf else []
        return [side.set_label(f"Bounds({self.low:g}, {self.high:g}){_in_subgroup(mean)}") for side in sides]


def _in_subgroup(mean: float) -> str:
    return f" (the subgroup's share multiplies its weights by {mean:.3g})" if mean != 1 else ""


@dataclass(frozen=True)
class MinESS:
    """An effective sample size of at least `n` in each reweighted arm."""

    n: float

    needs_all_rows = True  # it is not linear

    def __post_init__(self) -> None:
        check_number("MinESS's size", self.n, above=0)

    def __call__(self, arm: Arm) -> cp.Constraint:
        return (cp.norm(arm.w) * np.sqrt(self.n) / arm.w.size <= 1).set_label(f"MinESS({self.n:g})")


@dataclass(frozen=True)
class MaxKernelDistance:
    """A kernel distance of at most `d`, as `Fit.diagnostics(kernel=kernel)` measures it.

    Where several arms are reweighted, each stays within half of `d` of the target.
    """

    d: float
    kernel: Any = None

    needs_all_rows = True

    def __post_init__(self) -> None:
        check_number("MaxKernelDistance's distance", self.d, above=0)
        as_kernel(self.kernel)

    def __call__(self, arm: Arm) -> cp.Constraint:
        study, kernel = arm.study, as_kernel(self.kernel)
        bound = self.d / min(2, len(study.reweighted))
        factor = kernel_factor(study, max(2e-4 * bound**2, 1e-13), None, kernel.bandwidth, kernel.standardize)
        # What the factor leaves out adds at most error × ‖p − target‖₁² ≤ 4 × error to the square.
        slack = bound**2 - 4 * factor.error
        if slack < bound**2 / 2:
            raise DataError(
                f"MaxKernelDistance({self.d:g}) cannot be verified: at its largest rank the kernel's factor has "
                f"an error of {factor.error:.2g}. Use a larger distance, or fewer covariates."
            )
        F, embedding = arm.split(factor.F)
        arm.extensions.append(factor.extension)
        gap = problems.imbalance(arm.w, F, embedding)
        label_arrays(gap, [(LABELS["F"], F), (LABELS["embedding"], embedding)])
        return (cp.norm(gap) / np.sqrt(slack) <= 1).set_label(f"MaxKernelDistance({self.d:g})")


def for_method(constraints: Sequence[Constraint], method: object) -> tuple[Constraint, ...]:
    """The constraints, with the method's kernel in each kernel distance that names none."""
    return tuple(
        replace(each, kernel=as_kernel(each.kernel, method)) if type(each) is MaxKernelDistance else each
        for each in constraints
    )


def as_functions(constraints: Any) -> tuple[Constraint, ...]:
    """The `constraints` argument, checked."""
    if constraints is None:
        return ()
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    for each in given:
        if not callable(each) or isinstance(each, type):
            raise DataError(
                "Each of constraints= must be a function of the arm, such as bl.MaxWeight(40) or "
                f"lambda arm: arm.w <= 40, not a {type(each).__name__}."
            )
    return tuple(given)


def declare(functions: Sequence[Constraint], arm: Arm) -> list[cp.Constraint]:
    """The users' constraints on one arm, each with a label for messages."""
    declared = []
    for number, function in enumerate(functions, start=1):
        name = f"constraint {number} ({getattr(function, '__name__', type(function).__name__)})"
        result = call(function, arm, name, [arm])
        for each in result if isinstance(result, list | tuple) else [result]:
            if not isinstance(each, cp.Constraint):
                raise DataError(
                    f"Your {name} returned a {type(each).__name__}. It must return a CVXPY constraint on arm.w, "
                    "such as arm.w <= 40, or a list of them."
                )
            if each.size:
                declared.append(each if each.label else each.set_label(f"your {name}"))
            else:  # it may be about a row that a resample lacks
                warn(f"Your {name} selects no weights, and so does nothing. Check the labels that it looks for.")
    return declared
