"""Plots. Each takes `ax=`, and returns the Axes. Shapes and line styles repeat what the colours say."""

from balancing.reporting.distributions import density, distribution
from balancing.reporting.outcomes import curve, sensitivity, survival
from balancing.reporting.panels import event_study, paths
from balancing.reporting.plots import convergence, duals, forest, love, path, weights

__all__ = [
    "convergence",
    "curve",
    "density",
    "distribution",
    "duals",
    "event_study",
    "forest",
    "love",
    "path",
    "paths",
    "sensitivity",
    "survival",
    "weights",
]
