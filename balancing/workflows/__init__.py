"""Workflows that fit many times: `compare`, `rank_features` and `tune`. `match` is here too, as `tune` aims at it."""

from balancing.workflows.comparison import compare
from balancing.workflows.matching import match
from balancing.workflows.ranking import rank_features
from balancing.workflows.tuning import Tuning, tune

__all__ = ["Tuning", "compare", "match", "rank_features", "tune"]
