"""Times to an event under the weights.

`follow_up.py` reads when each row was at risk, as the spells of `spells.py`. From those, `risk.py` estimates curves and
`cox.py` hazard ratios, each with its derivative in every weight. `dropout.py` models who drops out, `censoring.py` lets
the others stand for them, and `cohort.py` joins those weights with the fit's. The other files have what users see.
"""

from balancing.estimation.survival.cohort import cohort_of
from balancing.estimation.survival.regression import cox_regression
from balancing.estimation.survival.result import Survival
from balancing.estimation.survival.subgroups import SurvivalBySubgroup

__all__ = ["Survival", "SurvivalBySubgroup", "cohort_of", "cox_regression"]
