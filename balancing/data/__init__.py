"""From a DataFrame to a Study: validated, encoded and standardised arms and targets.

A *covariate* is a column that the user names. A *term* is a column of the matrix that is balanced: a number gives one
term, and a *factor*, a column of labels, gives one for each of its *levels*. A *flag* is a number with two values. An
*arm* is a group of rows that have outcomes, and the *target* is whom the weighted arms should resemble.

Each design in `balancing/designs/` takes a `Selection` of rows to a study in three steps. They are the same for one
table in memory and for the partitions of a Dask DataFrame:

1. Each *chunk* of a table is read (`chunk.py`), and gives a *profile* (`profile.py`). The profiles add up.
2. An `Encoder` is fitted from their sum (`encoder.py`), with a recipe for each term (`covariates.py`).
3. The encoder gives any rows their terms (`matrix.py`), and `study.py` standardises them.
"""

from balancing.data.columns import Term
from balancing.data.convert import as_frame
from balancing.data.overriding import overridable, usual
from balancing.data.study import Study
from balancing.data.target import Target

__all__ = ["Study", "Target", "Term", "as_frame", "overridable", "usual"]
