"""The result of `balance`, `balance_over_time` and `reweight`."""

from balancing.fit.result import Fit

__all__ = ["Fit"]
