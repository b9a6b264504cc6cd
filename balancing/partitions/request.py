"""A call on a Dask DataFrame. It differs from any other only in how its study is prepared."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from balancing import reporting
from balancing.data import Study
from balancing.designs import DESIGNS, Policy, Population
from balancing.errors import DataError, refuse_on_partitions
from balancing.partitions.preparation import prepare
from balancing.partitions.tables import as_dask_frame
from balancing.request import Request, Run
from balancing.solving import Solver, Start
from balancing.solving.attempt import Unsuitable
from balancing.solving.ours import NEWTON, settings_from
from balancing.support.options import check_choice


@dataclass(frozen=True, kw_only=True, eq=False)
class PartitionedRequest(Request):
    READERS: ClassVar[dict[str, Any]] = Request.READERS | {"data": as_dask_frame}

    def prepare(self) -> Study:
        return self.design.adopt(prepare(self))

    def run(self, study: Study | None = None, starts: Mapping[Hashable, Start] | None = None) -> Run:
        self._check_options()
        found = super().run(study, starts)
        # Sums are remembered, so the summary and the weights will still be there when the cluster has closed.
        reporting.overview(found, "", ())
        found.weighting.with_mean_one(found.study)
        return found

    def _check_options(self) -> None:
        """Refuse what is known to need all the rows, before any is read."""
        method, design, solver = self.method, self.design, Solver(self.solver, self.solver_options)
        check_choice("overlap", self.overlap, ("raise", "trim"))
        if method.needs_all_rows:
            advice = "Entropy, Tilting, Stable, Calibration, Direct, IPW and CBPS can be, with their default options."
            raise refuse_on_partitions(f"{method.name}, with {method.needs_all_rows},", advice)
        for constraint in self.constraints:
            if getattr(constraint, "needs_all_rows", False):
                raise refuse_on_partitions(f"The constraint {constraint!r}", "Linear ones can be, such as MaxWeight.")
        for need in design.needs:
            raise refuse_on_partitions(f"The option to {DESIGNS[need]}")
        for option in ("frequency_weights", "replicate_weights"):
            if getattr(self, option) is not None:
                raise refuse_on_partitions(f"{option}=")
        if self.overlap == "trim":
            raise refuse_on_partitions("overlap='trim'")
        if isinstance(design, Policy):
            raise refuse_on_partitions("A policy as the target")
        if isinstance(design, Population) and design.unlisted == "keep":
            raise refuse_on_partitions("unlisted='keep'", "Give every level its share in the target.")
        if solver.name not in ("AUTO", NEWTON):
            raise refuse_on_partitions(f"solver={self.solver!r}", "Use solver='auto', which is Newton's method there.")
        try:
            settings_from(solver.options)
        except Unsuitable as reason:
            raise DataError(f"{NEWTON} cannot be used: {reason}.") from None
