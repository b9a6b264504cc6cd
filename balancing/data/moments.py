"""The summary of some rows that standardising needs. Two partitions' summaries add up to that of their union."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from balancing.support.arrays import Array


@dataclass(frozen=True)
class Moments:
    """`total` and `squared_total` sum the sampling weights and their squares. The rest is by column."""

    total: float
    squared_total: float
    low: Array
    high: Array
    two_valued: Array
    mean: Array
    sd: Array  # with ddof 0

    @classmethod
    def beside(cls, parts: Sequence["Moments"], order: Array) -> "Moments":
        """Join the moments of several sets of columns on the same rows, and put the columns in this order."""
        columns = (np.concatenate([getattr(part, field.name) for part in parts])[order] for field in fields(cls)[2:])
        return cls(parts[0].total, parts[0].squared_total, *columns)

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows. In this rule no large mean cancels: Chan, Golub and LeVeque (1983)."""
        total, low, high = self.total + other.total, np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        ends = np.array([self.low, self.high, other.low, other.high])
        two_valued = self.two_valued & other.two_valued & ((ends == low) | (ends == high)).all(axis=0)
        own, theirs, gap = self.total / total, other.total / total, other.mean - self.mean
        sd = np.hypot.reduce([self.sd * np.sqrt(own), other.sd * np.sqrt(theirs), gap * np.sqrt(own * theirs)])
        squared_total = self.squared_total + other.squared_total
        return Moments(total, squared_total, low, high, two_valued, self.mean + theirs * gap, sd)
