"""Our solver for any declaration: an interior point on the rows, with Clarabel for the master problem.

A weighting problem has a few variables for each row of data, and the rows meet only in a few *totals*, such as the
weighted means. docs/solvers.md derives the method. Read the modules in this order:

- `programme.py` defines a `Programme`: the part of a problem that treats each row alone.
- `decomposition.py` splits a CVXPY problem into a programme and a master problem in the totals.
- `partition.py` deals the rows into parts, and `block.py` does the arithmetic on one part.
- `master.py` solves the master problem at each step, and `method.py` takes the steps.
- `solve.py` is the way in. It retries after a failure, and reads off the answer.
"""
