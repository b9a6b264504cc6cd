"""The kinds of study. Each owns all that sets it apart, so no other module asks which one it has.

A `Design` holds the arguments that belong to one kind, and builds its study. Its `adopt` may give that study a
subclass of `Study` or of `Target`, whose methods take over the steps of the engine that are marked `@overridable`.

| File | Design | Its study or target |
|---|---|---|
| `treatment.py` | `Treatment`, for `balance` | The plain ones, one of the next three, or under target= `Population`'s |
| `overlap.py` | estimand="ATO" | `OverlapTarget` |
| `subgroups.py` | by= | `SubgroupStudy` |
| `dose.py` | estimand="ADRF" | `DoseStudy` |
| `over_time.py` | `OverTime`, for `balance_over_time` | `PeriodsStudy` |
| `person_periods/` | `PersonPeriods`, for its long form | `PersonPeriodStudy` |
| `population.py` | `Population`, for `reweight` | Those of `known.py` |
| `policy.py` | `Policy`, for `reweight` to a function | `PolicyStudy` |

`residuals/` has what a dose and treatments over time share.
"""

from balancing.designs.base import DESIGNS, Design
from balancing.designs.over_time import OverTime
from balancing.designs.person_periods import PersonPeriods
from balancing.designs.policy import Policy
from balancing.designs.population import Population
from balancing.designs.treatment import Treatment

__all__ = ["DESIGNS", "Design", "OverTime", "PersonPeriods", "Policy", "Population", "Treatment"]
