"""A study whose rows lie in the partitions of a Dask DataFrame. Only what is particular to Dask is here.

The *workers* hold the partitions, and the *client* is the user's own process. A *pass* runs one function on every
partition, and adds up the results for the client.

`study.py` makes a `Study` whose arrays are those of `array.py`, and whose frame is that of `frame.py`. Every method,
estimator and warning then runs on it as it does in memory.
"""

from balancing.partitions import distributions, functions, losses  # noqa: F401  Each adds what it does to the array.
from balancing.partitions.request import PartitionedRequest

__all__ = ["PartitionedRequest"]
