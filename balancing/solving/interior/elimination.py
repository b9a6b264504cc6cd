"""Each row's own small Hessian, factorised for all rows at once."""

import numpy as np

from balancing.solving.interior.programme import Coefficients, Key, add_to, times
from balancing.solving.structured.structure import Values


class Elimination:
    """The factors of  H = Σ curvature × a aᵀ = Uᵀ diag(pivots) U,  in the order of a row's own variables.

    U has a diagonal of ones, and `upper` holds its other entries. `rest` has the terms that are left in the shared
    variables once the own ones are eliminated. `floor` is the pivot of a variable that no term has reached yet.

    The curvatures span twenty powers of ten, so forming H would lose the small ones. Gentleman's rotations add one
    term at a time, and never subtract to get a pivot.
    """

    def __init__(self, order: list[Key], floor: float):
        self.order, self.floor = order, floor
        self.pivots: Coefficients = {}
        self.upper: dict[Key, Coefficients] = {key: {} for key in order}
        self.rest: list[tuple[Values, Coefficients]] = []

    def add(self, curvature: Values, a: Coefficients) -> None:
        """H += curvature × a aᵀ"""
        a = dict(a)
        for key in self.order:
            if key not in a:
                continue
            lead, row = a.pop(key), self.upper[key]
            weighted_lead = times(curvature, lead)
            if key not in self.pivots and np.ndim(lead) == 0 and lead != 0:
                self.pivots[key] = times(weighted_lead, lead)
                add_to(row, a, 1 / lead)
                return
            old = self.pivots.get(key, self.floor)
            self.pivots[key] = new = old + times(weighted_lead, lead)
            if not (a or row):
                return
            kept = old / new
            self.upper[key] = {other: times(value, kept) for other, value in row.items()}
            add_to(self.upper[key], a, weighted_lead / new)
            add_to(a, row, -lead)
            curvature = curvature * kept
        if a:
            self.rest.append((curvature, a))

    def forward(self, gradient: Coefficients) -> Coefficients:
        """U⁻ᵀ gradient"""
        gradient = dict(gradient)
        for key in self.order:
            if key in gradient and self.upper[key]:
                add_to(gradient, self.upper[key], -gradient[key])
        return gradient

    def back(self, step: Coefficients) -> Coefficients:
        """U⁻¹ step, in place. The shared variables' steps are in it already."""
        for key in reversed(self.order):
            for other, value in self.upper[key].items():
                step[key] = step[key] - times(value, step[other])
        return step
