"""Real data, and the simulations of the papers that the library implements."""

from balancing.datasets.real import lalonde, nhefs, nsw
from balancing.datasets.simulations import (
    d2vd_simulation,
    dcb_simulation,
    kdb_simulation_1,
    kdb_simulation_2,
    nawt_simulation,
)

__all__ = [
    "d2vd_simulation",
    "dcb_simulation",
    "kdb_simulation_1",
    "kdb_simulation_2",
    "lalonde",
    "nawt_simulation",
    "nhefs",
    "nsw",
]
