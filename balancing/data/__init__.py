"""From a DataFrame to a Study: validated, encoded and standardised arms and targets.

A *covariate* is a column that the user names. A *term* is a column of the matrix that is balanced: a number gives one
term, and a *factor*, a column of labels, gives one for each of its *levels*. A *flag* is a number with two values. An
*arm* is a group of rows that have outcomes, and the *target* is whom the weighted arms should resemble.

Each design in `balancing/designs/` uses `selection.py` to choose the rows, `covariates.py` to make the terms, and
`study.py` to standardise them.
"""

from balancing.data.columns import Term
from balancing.data.convert import as_frame
from balancing.data.overriding import overridable, usual
from balancing.data.study import Study
from balancing.data.target import Target

__all__ = ["Study", "Target", "Term", "as_frame", "overridable", "usual"]
