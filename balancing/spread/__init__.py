"""One study whose rows lie in the partitions of a Dask DataFrame. Only sums, and a few telling rows, leave them."""

from balancing.spread.fit import SpreadFit
from balancing.spread.request import SpreadRequest

__all__ = ["SpreadFit", "SpreadRequest"]
