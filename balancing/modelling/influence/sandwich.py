"""The sandwich of an estimating equation: how a model's coefficients depend on each row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from balancing.modelling.influence.leverage import FeatureBlock, Leverage
from balancing.support.arrays import Array, divided
from balancing.support.symmetric import invert_symmetric


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Coefficients that solve Σ score × x = 0. A row moves them by the inverse information times its own term.

    Attributes:
        design: Each row's x.
        scores: Each row's score, times its sampling weight. With several linear predictors, it has a column for each.
        inverse: The inverse of the information, with one linear predictor's coefficients after another's.
        penalised: If the model has a penalty that grows with the sample, the sampling weights, with mean 1. The scores
            then do not sum to 0, and each row bears its share of the penalty.
        through_constants: Given the gradient, each row's influence through the equation's other estimated numbers.
    """

    design: Array
    scores: Array
    inverse: Array
    penalised: Array | None = None
    through_constants: Callable[[Array], Array] | None = None

    @classmethod
    def of(
        cls, design: Array, scores: Array, information: Array, free: Array | None = None, penalised: Array | None = None
    ) -> "Sandwich":
        """From the information, which may be singular. Coefficients outside the mask `free` are held fixed."""
        return cls(design, scores, invert_symmetric(information, free), penalised)

    def influence(self, gradient: Array) -> Array:
        """Each row's influence on a number with this gradient in the coefficients: a column for each of `scores`."""
        influence = self._through_scores(gradient)
        if self.penalised is not None:
            influence = influence - self.penalised * influence.mean()
        return influence + self.through_constants(gradient) if self.through_constants else influence

    def _through_scores(self, gradient: Array) -> Array:
        adjoint = self.inverse @ gradient.ravel(order="F")
        by_predictor = self.scores * (self.design @ adjoint.reshape((-1, *self.scores.shape[1:]), order="F"))
        return by_predictor if by_predictor.ndim == 1 else by_predictor.sum(axis=1)

    def leverage(self, rows: slice, p: Array, log_slopes: Array) -> Leverage:
        """The leverage of weights p on some rows. Their model and their mean each take up some of a row's noise.

        `log_slopes` has the derivative of each log weight in each linear predictor.
        """
        design, width = self.design, self.design.shape[1]
        scores = self.scores.reshape(len(design), -1)
        pulls = p[:, None] * log_slopes.reshape(len(p), -1)
        on_total = self._through_scores(design[rows].T @ pulls)  # each row's influence on Σ p
        on_total[rows] += p
        # For each block: its features, their numbers, each row's factor in its influence, and its slope.
        blocks = [(design, np.arange(width) + width * k, -scores[:, k], pulls[:, k]) for k in range(scores.shape[1])]
        blocks.append((np.broadcast_to(1.0, (len(design), 1)), np.array([len(self.inverse)]), on_total, p / p.sum()))
        fits, feeds, others = [], [], []
        for features, numbers, factor, slope in blocks:
            fits.append(FeatureBlock(rows, features[rows], numbers, divided(factor[rows], p)))
            feeds.append(FeatureBlock(rows, features[rows], numbers, slope))
            factor[rows] = 0
            others.append(FeatureBlock(slice(None), features, numbers, factor))
        return Leverage(linalg.block_diag(self.inverse, 1), fits, feeds, tuple(others))
