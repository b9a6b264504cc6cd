"""Adjust any statistic for the imbalance that the weights leave.

Regress the outcome on what the question needs balanced, under the weights, and subtract the slopes times the imbalance
that remains. That is the same as calibrating the weights once more, so one rule serves every statistic.

`features.py` says what must be balanced, and `screening.py` finds the squares and products among that.
`calibration.py` changes the weights, with `shrinkage.py` where the features are many. `choice.py` puts them together.
"""

from balancing.estimation.adjustment.choice import Adjustment, choose
from balancing.estimation.adjustment.features import Needs, in_subgroup, known_for_all

__all__ = ["Adjustment", "Needs", "choose", "in_subgroup", "known_for_all"]
