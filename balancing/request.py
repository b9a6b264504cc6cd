"""The arguments of one call, checked, and the run that answers it: prepare the study, then weigh it."""

import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from balancing import estimation
from balancing.data import Study, as_frame
from balancing.data.frequencies import repeated
from balancing.data.levels import trimmed
from balancing.data.population.medians import with_broken_medians
from balancing.data.selection import Selection
from balancing.data.treatment import with_one_spelling
from balancing.designs import DESIGNS, Design
from balancing.errors import DataError, InfeasibleError, SolveError, along_with, collected, listing, suggestion, warn
from balancing.estimation import InferenceSettings, ReplicateWeights
from balancing.estimation.resampling import Scheme
from balancing.methods import Entropy
from balancing.modelling import Method, Task, running
from balancing.modelling.changes import Original, check_unchanged
from balancing.modelling.checks.infeasibility import ROOM
from balancing.modelling.constraints import as_functions, for_method
from balancing.modelling.function import as_method, is_automatic
from balancing.modelling.influence.choice import DeclaredProblem
from balancing.modelling.method import is_attribute
from balancing.modelling.outcome import Outcome
from balancing.modelling.posed import Posed
from balancing.modelling.provenance.anchors import anchors_of
from balancing.modelling.weighting import WeightedStudy, Weighting
from balancing.solving import Solver, Start
from balancing.support.options import check_choice, own_copy
from balancing.support.rows import gather

MAKE_THE_STUDY = ("data", "design", "covariates", "sample_weights", "frequency_weights", "missing", "overlap")
WIDEST = 0.1  # the usual limit for a standardised difference that is negligible
MARGIN = 0.02  # beyond the tolerance that an error would advise


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """The arguments of one call.

    An `outcome` that the method never reads is refused, unless it `is_optional`. That is so when one outcome is offered
    to several methods, as in `compare`. If the method `is_auto`, `method` is the last that was chosen.
    """

    data: pd.DataFrame
    design: Design
    covariates: Any
    method: Method
    outcome: Any = None
    sample_weights: Any = None
    frequency_weights: Any = None
    replicate_weights: Any = None
    replicate_scale: Any = None
    constraints: Any = ()
    missing: str = "raise"
    overlap: str = "raise"
    solver: str = "auto"
    solver_options: Mapping[str, Any] | None = None
    is_optional: bool = False
    is_auto: bool = False

    READERS: ClassVar[dict[str, Callable[[Any], Any]]] = {
        "data": as_frame,
        "method": as_method,
        "constraints": as_functions,
    }

    @classmethod
    def of(cls, **arguments: Any) -> Self:
        """Check the arguments, and copy those that the caller could change later."""
        return cls(**cls._accepted(arguments))

    @classmethod
    def _accepted(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        if "method" in arguments:
            is_auto = is_automatic(arguments["method"])
            arguments = {**arguments, "is_auto": is_auto, "method": Entropy() if is_auto else arguments["method"]}
        return {name: cls.READERS.get(name, own_copy)(value) for name, value in arguments.items()}

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other arguments, or other options of the method. A name that both have means the argument."""
        own = [field.name for field in fields(self) if field.name not in ("design", "is_optional", "is_auto")]
        of_design = [field.name for field in fields(self.design)]
        new = replace(self, **self._accepted({name: changes[name] for name in own if name in changes}))
        if design := {name: changes[name] for name in of_design if name in changes}:
            new = replace(new, design=replace(self.design, **design))
        if options := {name: value for name, value in changes.items() if name not in own + of_design}:
            known = [*own, *of_design, *new.method.option_defaults]
            if unknown := [name for name in options if name not in known and not is_attribute(new.method, name)]:
                raise DataError(f"There is no argument {unknown[0]!r}. {suggestion(unknown[0], known)}")
            new = replace(new, method=new.method.with_options(options), is_auto=False)
        return replace(new, is_optional="outcome" not in changes)  # an earlier outcome was the earlier method's

    def trying(self, method: Method | str, outcome: Any) -> Self:
        """The same request for one of several methods, which may learn from the outcome or ignore it."""
        return replace(self, **self._accepted({"method": method, "outcome": outcome}), is_optional=True)

    def _run_automatically(self, study: Study, starts: Mapping[Hashable, Start] | None) -> "Run":
        """What method="auto" does."""

        def fit(method: Method, explains: bool = True) -> Run:
            request = replace(self, method=method)
            task = request.task(study, starts)
            task.explains = explains
            return request.weigh(task)

        for preferred in self.design.preferred_methods(study):
            with suppress(InfeasibleError, SolveError):
                with collected() as messages:  # they count only if it succeeds
                    fitted = fit(preferred, explains=False)
                for message in messages:
                    warn(message)
                return fitted
        try:
            return fit(Entropy())
        except InfeasibleError as error:
            if error.tolerance is None or error.tolerance > WIDEST:
                raise
            least, conflict = error.tolerance, listing(error.covariates)
        # Weights that only just exist rest on a few rows, so the tolerance leaves some room.
        tolerance = min(math.ceil(100 * (ROOM * least + MARGIN)) / 100, WIDEST)
        fitted = fit(Entropy(tolerance))
        note = (
            f"No weights balance {conflict} exactly, so method='auto' allowed a tolerance of {tolerance:g} in every "
            "term. Estimates adjust for what is left."
        )
        warn(note)
        return replace(fitted, weighting=replace(fitted.weighting, notes=(note, *fitted.weighting.notes)))

    def prepare(self) -> Study:
        check_choice("overlap", self.overlap, ("raise", "trim"))
        rows = Selection(repeated(with_one_spelling(self.data, self.design.treatment_columns), self.frequency_weights))
        checks = partial(self.design.check_columns, rows), partial(self._check_outcome, rows)
        with np.errstate(all="ignore"), along_with(*checks):
            study = self.design.study(rows, self.covariates, self.sample_weights, self.missing)
            study = self.design.adopt(study)
            return trimmed(study) if self.overlap == "trim" else study

    def _check_outcome(self, rows: Selection) -> None:
        if self.outcome is not None:
            self.design.check_outcome(rows, self.outcome)

    def run(self, study: Study | None = None, starts: Mapping[Hashable, Start] | None = None) -> "Run":
        """Find the weights: on a study that is already prepared, and from earlier solutions, if they are given."""
        if self.is_auto:
            return self._run_automatically(study or self.prepare(), starts)
        return self.weigh(self.task(study, starts))

    def task(self, study: Study | None, starts: Mapping[Hashable, Start] | None) -> Task:
        self.check_method()
        solver = Solver(self.solver, self.solver_options, starts)
        study = study or self.prepare()
        outcome = Outcome(study, self.outcome, self.method.name)
        return Task(study, solver, for_method(self.constraints, self.method), outcome, self.method.signed)

    def weigh(self, task: Task) -> "Run":
        method, study, solver, outcome = self.method, task.study, task.solver, task.outcome
        weighting = running.run(method, task)
        if bounded := with_broken_medians(study, weighting.pooled):
            return self.weigh(self.task(bounded, solver.starts))
        declared = list(task.declarations.values())
        if self.outcome is None or outcome.was_read:
            return Run(study, weighting, self, solver, task.by_name, task.originals, declared)
        if not self.is_optional:
            raise DataError(
                f"{method!r} does not learn from outcome=: it never reads arm.y. "
                "Pass the outcome to fit.effect() instead, or to fit.mean() or fit.regress()."
            )
        return Run(study, weighting, replace(self, outcome=None), solver, task.by_name, task.originals, declared)

    def check_method(self) -> None:
        """Refuse by name what the method is known not to honour, before the data is read."""
        method = self.method
        for name in ("estimands", "designs"):
            if isinstance(given := getattr(method, name), str):
                raise DataError(f"The {name} of {method.name} must be a tuple: write ({given!r},).")
        advice = f"Use a method that can, such as {'IPW' if self.design.unmet_by(Entropy.estimands) else 'Entropy'}()."
        if unserved := [name for name in self.design.needs if name not in method.designs]:
            raise DataError(f"{method.name} cannot {DESIGNS[unserved[0]]}. {advice}")
        if unmet := self.design.unmet_by(method.estimands):
            raise DataError(f"{method.name} cannot {unmet}. It does {listing(method.estimands)}. {advice}")
        if self.constraints and not method.takes_constraints:
            raise running.refuse_constraints(method)
        if method.needs_outcome and self.outcome is None:
            raise DataError(f"{method.name} learns from the outcome: pass outcome=.")


@dataclass(frozen=True, eq=False)
class Run(WeightedStudy):
    """A request with its answer. A Fit is the public face of one."""

    request: Request
    solver: Solver
    posed: Mapping[Hashable, Posed]  # each solved problem with its arms, by name
    originals: list[Original]
    declared: list[DeclaredProblem]

    @property
    def joined(self) -> dict[Hashable, Hashable]:
        """By arm: the name of the last problem that holds its weights together with other arms'."""
        joint = {name: each for name, each in self.posed.items() if len(each.arms) > 1 and each.name == name}
        return {arm.label: name for name, each in joint.items() for arm in each.arms}

    def again(self, changes: Mapping[str, Any]) -> "Run":
        """A changed request's run, which starts from this one's solutions, and keeps the study if it can."""
        request = self.request.changed(changes)
        check_unchanged(each for each in self.originals if each.option not in changes)
        same = (
            name not in changes and getattr(request, name) is getattr(self.request, name) for name in MAKE_THE_STUDY
        )
        return request.run(self.study if all(same) else None, self.solver.starts)

    def described(self, covariates: Any, missing: str | None) -> Study:
        """The study that a table describes: the fit's own, or its rows with other `covariates` as the terms."""
        if covariates is None:
            if missing is not None:
                raise DataError("missing= belongs to covariates=, and does nothing without it.")
            return self.study
        gather(self.study.positions, "A table with covariates=")
        default = "indicator" if self.request.missing == "indicator" else "raise"
        with np.errstate(all="ignore"):
            other = self.request.design.with_terms(self.study, covariates, default if missing is None else missing)
        return self.study.of(other)

    def inference(self, **settings: Any) -> estimation.Inference:
        """What estimates start from. The `settings` are the options of `Fit.effect` that say how to estimate."""
        how = InferenceSettings(**settings)
        return estimation.Inference.of(self.study, self.weighting, self.refitter, how, self.replicates)

    @cached_property
    def replicates(self) -> ReplicateWeights | None:
        given = self.request
        options = given.replicate_weights, given.replicate_scale, given.sample_weights
        return ReplicateWeights.of(self.study, *options, may_merge=given.method.merges_rows and not given.constraints)

    def refitter(self, scheme: Scheme) -> Callable[[Study], Weighting]:
        """The function that gives the method's weights for each of a scheme's resamples."""
        if any(each.declaration.ignores_base for each in self.declared):
            scheme.check_rows_suffice(self.request.method.name)
        check_unchanged(self.originals, may_vary=False)
        request, starts = replace(self.request, is_optional=True), self.solver.portable_starts()
        anchors = {each.posed.name: anchors_of(each.posed, each.declaration) for each in self.declared}

        def refit(draw: Study) -> Weighting:
            if not any(anchors.values()):
                return request.run(draw, starts).weighting
            task = request.task(draw, starts)
            task.anchors = anchors
            return request.weigh(task).weighting

        return refit

    def estimate(
        self, outcome: Any, contrast: Any = None, scale: str | None = None, **settings: Any
    ) -> estimation.Estimate:
        """The effect, or the mean where only one arm has outcomes."""
        question = estimation.main_question(self.study, outcome, contrast, scale)
        return estimation.answer_one(self.study, question, self.inference(**settings))
