"""The options of an estimate, checked."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypedDict

from balancing.errors import DataError, suggestion
from balancing.estimation.estimators import ESTIMATORS
from balancing.modelling.toolkit.crossfit import FOLDS, Learner
from balancing.support.options import check_choice, check_count, check_number

DRAWS = 500
RESAMPLED = "bootstrap", "jackknife", "replicates"


class Options(TypedDict, total=False):
    """The keywords that every estimate takes, beside `cluster`. `Fit.effect` explains them."""

    estimator: str
    se: str
    strata: Any
    fpc: Any
    level: float
    draws: int
    seed: int


class MeanOptions(Options, total=False):
    """Those of a mean or an effect, which may also have a learner."""

    outcome_model: Any
    folds: int


def check_options(options: Iterable[str], kind: Any) -> None:
    """Refuse a keyword that is not among some `kind` of `Options`."""
    known = ["cluster", *kind.__annotations__]
    for name in options:
        if name not in known:
            raise TypeError(f"This estimate got an unexpected keyword argument {name!r}. {suggestion(name, known)}")


@dataclass(frozen=True, kw_only=True)
class InferenceSettings:
    """The options of `Fit.effect` that say how to estimate. An option that would do nothing is refused."""

    estimator: str = "auto"
    se: str = "auto"
    cluster: Any = None
    level: float = 0.95
    draws: int = DRAWS
    seed: int = 0
    strata: Any = None
    fpc: Any = None
    outcome_model: Any = None
    folds: int = FOLDS

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("auto", *ESTIMATORS))
        check_choice("se", self.se, ("auto", "corrected", "linearized", "fixed", *RESAMPLED, "none"))
        check_number("level", self.level, above=0, below=1)
        check_count("draws", self.draws, least=2)
        check_count("seed", self.seed, least=0)
        is_learned = self.outcome_model is not None
        if not is_learned and self.folds != FOLDS:
            raise DataError("folds= belongs to outcome_model=, and does nothing without it.")
        if is_learned and self.estimator not in ("auto", "augmented"):
            raise DataError(f"outcome_model= belongs to estimator='augmented', not to {self.estimator!r}.")
        if self.se not in ("auto", "bootstrap") and (self.draws != DRAWS or (self.seed and not is_learned)):
            raise DataError(f"draws= and seed= belong to se='bootstrap', and do nothing under se={self.se!r}.")
        design = ("strata", "fpc") if is_learned else ("cluster", "strata", "fpc")  # the folds follow clusters
        for name in (name for name in design if getattr(self, name) is not None):
            if self.se == "none":
                raise DataError(f"{name}= does nothing under se='none'.")
            if self.se == "replicates":
                raise DataError(
                    f"{name}= does nothing beside the fit's replicate weights, which hold the design themselves. To "
                    "use it in their place, pass se='corrected' too."
                )

    @property
    def learner(self) -> Learner | None:
        given = self.outcome_model
        return None if given is None else Learner(given, "outcome_model", self.folds, self.seed)
