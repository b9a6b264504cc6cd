"""A call on a Dask DataFrame: refuse what cannot be spread, and run the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from balancing.data.convert import is_spread
from balancing.data.selection import Selection
from balancing.designs import DESIGNS, Population, Treatment
from balancing.errors import DataError, Unspread, collected, refuse_spread
from balancing.modelling.constraints import for_method
from balancing.modelling.method import unspread
from balancing.modelling.weighting import Result
from balancing.partitions.cluster import pickled, progress
from balancing.partitions.rows import Spread, prepare
from balancing.partitions.weighing import Weighed, declarations, weigh
from balancing.request import Request
from balancing.solving import Solver
from balancing.solving.attempt import Unsuitable
from balancing.solving.ours import NEWTON, settings_from
from balancing.support.options import check_choice


def _as_spread(data: Any) -> Any:
    if not (is_spread(data) and hasattr(data, "map_partitions") and getattr(data, "ndim", 0) == 2):
        raise DataError(f"data must be a Dask DataFrame here, not a {type(data).__name__}.")
    return data.copy()  # Dask lets its owner set a column in place


@dataclass(frozen=True, kw_only=True, eq=False)
class SpreadRequest(Request):
    READERS: ClassVar[dict[str, Any]] = Request.READERS | {"data": _as_spread}

    def spread(self, study: Spread | None = None) -> "SpreadRun":
        """Find the weights, on a study that is already prepared if one is given."""
        self._check_spreads(Solver(self.solver, self.solver_options))
        self.check_method()
        if not hasattr(self.method, "propensity_model"):
            self._rehearse()
        with progress():
            prepared = study or prepare(self)

            def fit(request: SpreadRequest, *_: object) -> SpreadRun:
                solver = Solver(self.solver, self.solver_options)
                weighed = weigh(request.method, for_method(self.constraints, request.method), prepared, solver)
                return SpreadRun(weighed.spread.outline, weighed.weighting, request, solver, weighed)

            return self.automatic(prepared.outline, fit) if self.is_auto else fit(self)

    def _check_spreads(self, solver: Solver) -> None:
        method, design = self.method, self.design
        check_choice("overlap", self.overlap, ("raise", "trim"))
        if what := unspread(method):
            advice = "Entropy, Tilting, Stable, Calibration, Direct, IPW and CBPS can be, with their default options."
            raise refuse_spread(f"{method.name}, with {what},", advice)
        for need in design.needs:
            raise refuse_spread(f"The option to {DESIGNS[need]}")
        if self.outcome is not None:
            raise refuse_spread("outcome=")
        if self.overlap == "trim":
            raise refuse_spread("overlap='trim'")
        if isinstance(design, Population) and design.unlisted == "keep":
            raise refuse_spread("unlisted='keep'", "Give every level its share in the target.")
        if solver.name not in ("AUTO", NEWTON):
            raise refuse_spread(f"solver={self.solver!r}", "Use solver='auto', which is Newton's method there.")
        try:
            settings_from(solver.options)
        except Unsuitable as reason:
            raise DataError(f"{NEWTON} cannot be used: {reason}.") from None
        pickled((method, self.constraints))

    def _rehearse(self) -> None:
        """Declare the problem on made-up rows, so that one which Newton's method cannot take is refused at once."""
        rows = pd.DataFrame(np.cos(np.arange(120.0) ** 2).reshape(40, 3), columns=["a", "b", "c"]).assign(t=[0, 1] * 20)
        is_both = isinstance(self.design, Treatment) and self.design.estimand == "ATE"
        study = Treatment("t", "ATE" if is_both else "ATT").study(Selection(rows), ["a", "b", "c"], None, "raise")
        declaration, *_ = declarations(self.method, study.reweighted, self.constraints)
        try:
            with collected(), np.errstate(all="ignore"):
                declaration.read(study)
        except Unspread:
            raise
        except Exception:  # it may need the real columns
            pass


@dataclass(frozen=True, eq=False)
class SpreadRun(Result):
    """The result of a call on partitions. Its `study` is the outline."""

    request: SpreadRequest
    solver: Solver
    weighed: Weighed

    is_spread = True

    def again(self, changes: Mapping[str, Any]) -> "SpreadRun":
        request = self.request.changed(changes)
        return request.spread(self.weighed.spread if request.keeps_study(self.request, changes) else None)
