"""What a request asks of every design."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from balancing.data import Study
from balancing.data.prepare import with_other_terms
from balancing.data.sample import read_outcome
from balancing.data.selection import Selection
from balancing.modelling import Method

# What `Method.designs` may hold, each as words that follow "cannot".
DESIGNS = {
    "by": "balance within subgroups (by=)",
    "ADRF": "balance a dose (estimand='ADRF')",
    "over_time": "balance treatments over time (balance_over_time)",
    "observed": "allow for outcomes that were not seen (observed=)",
}


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """One way to make a study from a frame. Its fields are the arguments that only it has, which `refit` may change."""

    @abstractmethod
    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        """Find the arms, the terms and the target."""

    def adopt(self, study: Study) -> Study:
        """The study that was built, with this design's own class of study or of target, if it has one."""
        return study

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        """The study's rows with other covariates, to show their balance."""
        return with_other_terms(study, covariates, missing)

    @property
    def treatment_columns(self) -> list[Hashable]:
        """The columns that hold treatments."""
        return []

    @property
    def needs(self) -> list[str]:
        """The `DESIGNS` that a method must serve."""
        return []

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        """None if a method with these estimands will do, and otherwise words to follow "cannot".

        A method that serves the ATT can weight an arm to rows outside it.
        """
        return None if "ATT" in estimands else "weight a sample to a known population"

    def preferred_methods(self, study: Study) -> list[Method]:
        """What method="auto" tries in turn, before `Entropy()`."""
        return []

    def check_columns(self, rows: Selection) -> None:
        """Refuse gaps in the columns that `study` reads last, so that one error can name all the gaps."""
        return

    def check_outcome(self, rows: Selection, outcome: Any) -> None:
        """Refuse gaps in `outcome=` likewise, unless the design expects some."""
        if "observed" not in self.needs:
            read_outcome(rows.frame, outcome, rows.positions, is_reweighted=False, is_flagged=False)

    def check_matching(self) -> None:
        """Refuse a matching as the reference of `tune`, if there are no arms to match."""
        return
