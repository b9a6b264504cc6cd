"""One study whose rows lie in the partitions of a Dask DataFrame. Only sums, and a few telling rows, leave them.

The *workers* hold the partitions, and the *client* is the user's own process. The modules share these words:

- A *pass* runs one function on every partition, and adds up the results for the client (`cluster.py`).
- The *census* is the first pass. It counts the rows and their faults, and gathers the witness (`census.py`).
- A partition's *mark* is a checksum from the census. Each later reading of it must match (`marks.py`).
- The *witness* is a small set of real rows that shows every arm, level and missing value (`witness.py`).
- A *block* is a partition as a `Study`: the witness's rows and its own, on the whole data's scale (`block.py`).
- The *outline* is the client's stand-in for the study: the witness's rows, with the whole data's counts and moments.
- A *law* says how each number in a method's problem grows with the rows, as 1 / n does in a mean. It turns a problem
  that was declared on one block into that block's part of the whole problem (`law.py`).

A fit goes from `request.py` to `rows.py`, which makes the blocks, and then to `weighing.py`. An estimate begins in
`effects.py`.
"""

from balancing.partitions.fit import SpreadFit
from balancing.partitions.request import SpreadRequest

__all__ = ["SpreadFit", "SpreadRequest"]
