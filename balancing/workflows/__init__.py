"""Anything that fits many times, and the matching that tuning aims at."""

from balancing.workflows.comparison import compare
from balancing.workflows.matching import match
from balancing.workflows.ranking import rank_features
from balancing.workflows.tuning import Tuning, tune

__all__ = ["Tuning", "compare", "match", "rank_features", "tune"]
