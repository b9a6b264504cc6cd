"""Where a declaration's numbers come from. CVXPY keeps only their values, and a standard error must know.

Read the modules in this order:

- `restating.py` puts a problem in terms of the weights, whatever variables it was typed in.
- `totals.py` finds its sums over the rows. `whole.py` and `loadings.py` find their features in the target's rows.
- `gaps.py` puts the target in the arm's place. What then comes to 0 was measured from the target.
- `subgroups.py` allows for a gap that holds only within a subgroup.
- `constants.py` checks every other number against a changed sample, which `redeclaring.py` provides.
- `anchors.py` carries the gaps over to the bootstrap.
"""
