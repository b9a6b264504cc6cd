"""Our solver for any declaration: an interior point on the rows, with Clarabel for the small problem above them.

A weighting problem has a few variables for each row of data, and the rows meet only in a few *totals*, such as the
weighted means. docs/solvers.md derives the method. Read the modules in this order:

- `rows.py` defines a `Programme`: the part of a problem that treats each row alone.
- `cut.py` splits a CVXPY problem into a programme and a *small problem* in the totals.
- `partition.py` deals the rows into parts, and `block.py` does the arithmetic on one part.
- `small.py` solves the small problem at each step, and `method.py` takes the steps.
- `solve.py` is the way in. It retries after a failure, and reads off the answer.
"""
