"""Run a method on a spread study, and sum up its weights."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import InfeasibleError, SolveError, hardest, refuse_spread, warn
from balancing.modelling import Method, Tolerant
from balancing.modelling.checks.exclusion import excluding, exclusion_note, outside_target
from balancing.modelling.checks.ranges import warn_out_of_range
from balancing.modelling.constraints import Constraint
from balancing.modelling.influence.derivative import NoDerivative
from balancing.modelling.method import declared, is_joint
from balancing.modelling.posed import refuse_mean
from balancing.modelling.running import check_study, sign_note, warn_of_small_samples
from balancing.modelling.toolkit.propensity.weights import NO_WEIGHTS, clipping_count, in_user_units
from balancing.modelling.weighting import Estimated, Weighting, by_arm
from balancing.partitions.block import Block
from balancing.partitions.cluster import Parts
from balancing.partitions.declared import Declared, Solution
from balancing.partitions.exact import Regression
from balancing.partitions.influence import Rule
from balancing.partitions.propensity import Chances, Sandwich
from balancing.partitions.reading import Declaration
from balancing.partitions.regression import design_products, fit_chances
from balancing.partitions.rows import Spread
from balancing.solving import Solver
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Summary(Estimated):
    """What tables and plots need of a group's weights. `values` is only a placeholder, of the witness's length."""

    means: Array
    kish: float

    @property
    def effective_size(self) -> float:
        return self.kish

    def term_means(self, study: Study) -> Array:
        return self.means


@dataclass(frozen=True, eq=False)
class Weigher:
    """Gives any block's weights. `totals` has each reweighted arm's total of the unscaled ones, in the whole study."""

    models: Sequence[Solution | Chances]
    totals: dict[Hashable, float]

    def unscaled(self, block: Block) -> dict[Hashable, Array]:
        found = {arm: w for model in self.models for arm, w in model.weights(block).items()}
        return {arm: found.get(arm, np.zeros(0)) for arm in block.reweighted}

    def shares(self, block: Block) -> dict[Hashable, Array]:
        """The weights of each group's own rows, scaled so that the group's sum to 1 in the whole study."""
        found = self.unscaled(block)
        return {
            group: found[group] / self.totals[group] if group in found else block.own_shares(group)
            for group in block.groups
        }

    def with_mean_one(self, block: Block) -> dict[Hashable, Array]:
        shares, is_even = self.shares(block), block.weights is None
        return {
            arm: np.ones(len(shares[arm])) if is_even and arm not in self.totals else shares[arm] * block.counts[arm]
            for arm in block.arms
        }


class _Sums(NamedTuple):
    """Sums of an arm's weights. `outside` has by term the number and the weight of the rows outside the target."""

    total: float
    squares: float
    terms: Array
    negative: int
    outside: dict[int, Array]


@dataclass(frozen=True, eq=False)
class Weighed:
    """What a method made of a spread study. `solved` has the declared problems, or the model of the treatment."""

    spread: Spread
    weigher: Weigher
    weighting: Weighting
    solved: list[Declared] | Chances
    signed: list[Hashable]  # the arms that have negative weights

    @cached_property
    def rules(self) -> list[Rule | Regression | Sandwich]:
        """How the weights follow the sample. Raises `NoDerivative` if that is not known."""
        if isinstance(self.solved, Chances):
            return [Sandwich.of(self.solved, self.spread, self.weigher.totals)]
        gaps = {arm: p.term_means(self.spread.outline) for arm, p in self.weighting.arms.items()}
        rules: list[Rule | Regression | Sandwich] = []
        for each in self.solved:
            try:
                rules.append(Rule.of(each, gaps))
            except NoDerivative as doubt:
                if np.abs(list(gaps.values()) - self.spread.outline.scaling.target).max() > TOLERANCE:
                    raise
                rules += [Regression.of(each, arm, arm in self.signed, str(doubt)) for arm in each.declaration.labels]
        return rules


def declarations(method: Method, labels: list[Hashable], constraints: Sequence[Constraint]) -> list[Declaration]:
    title = f"The problem of {method!r}" + " with its constraints" * bool(constraints)
    named = {method.joint_name: labels} if is_joint(method) else {label: [label] for label in labels}
    return [
        Declaration(name, title, partial(declared, method), own, constraints, method.signed)
        for name, own in named.items()
    ]


def weigh(method: Method, constraints: Sequence[Constraint], spread: Spread, solver: Solver) -> Weighed:
    check_study(method, spread.outline)
    if hasattr(method, "propensity_model"):
        return _by_model(method, spread, solver)
    solved, failures = [], []
    for declaration in declarations(method, spread.outline.reweighted, constraints):
        solved.append(each := Declared(declaration, spread))
        spread = each.spread
        try:
            each.solve(solver)
        except InfeasibleError as error:
            failures.append(error)
    if failures:
        raise hardest(failures)
    for each in solved:
        each.spread = spread  # so that no earlier blocks stay on the workers
    weighed, sums = _summed(method, spread, [each.solution for each in solved], solved)
    bounds = {arm: own for each in solved for arm, own in each.bounds.items()}
    for arm, own in bounds.items():
        if abs((mean := sums[arm].total / spread.outline.count(arm)) - 1) > TOLERANCE:
            raise refuse_mean(arm, f"have mean {mean:.6g}")
        if not sums[arm].negative:
            warn_out_of_range(spread.outline, arm, np.where(np.isfinite(own.allowance), np.inf, 0), lambda _: "")
    model = {"tolerance": method.tolerance} if isinstance(method, Tolerant) else {}
    return replace(weighed, weighting=replace(weighed.weighting, model=model))


def _by_model(method: Any, spread: Spread, solver: Solver) -> Weighed:
    """The weights of a method that fits a model of the treatment."""
    outline = spread.outline

    def check_exists() -> None:
        if hasattr(method, "overlap_problem") and not outline.target.overlap:
            overlap = Declaration("overlap", repr(method), method.overlap_problem, outline.reweighted, (), False)
            try:
                with suppress(SolveError):
                    Declared(overlap, spread).solve(Solver())
            except InfeasibleError as error:
                raise InfeasibleError(f"Too little overlap for {method.name}. {error}", error.covariates) from None

    chances = fit_chances(method, spread, solver, check_exists)
    weighed, _ = _summed(method, spread, [chances], chances)
    weighting = weighed.weighting
    if outline.target.overlap or chances.clip is not None:
        clipped, total, terms = spread.blocks.total("overlap", partial(_overlap, chances))
        rows = sum(map(outline.count, outline.arms if outline.target.known else outline.groups))
        weighting = replace(weighting, notes=(*clipping_count(clipped, rows, chances.clip), *weighting.notes))
        if outline.target.overlap:
            weighting = replace(weighting, target=replace(weighting.target, means=terms / total))  # type: ignore[type-var]

    def coefficients() -> pd.Series | pd.DataFrame:
        products = design_products(spread)
        B = chances.coefficients
        by_group = {outline.treated: B} if B.ndim == 1 else dict(zip(outline.groups, (B - B[:, :1]).T, strict=True))
        return by_arm({group: in_user_units(outline, beta, products) for group, beta in by_group.items()})

    def propensity() -> Any:
        if len(outline.groups) > 2:
            raise refuse_spread("model.propensity for three or more arms", "Work it out from model.coefficients.")
        return spread.series(partial(_propensity, chances), "propensity", np.nan)

    model: dict[str, Any] = {"propensity": propensity, "coefficients": coefficients}
    model |= {"penalty": float(method.penalty or 0)} if "penalty" in method.options else {}
    return replace(weighed, weighting=replace(weighting, model=model))


def _summed(method: Method, spread: Spread, models: list[Any], solved: Any) -> tuple[Weighed, dict[Hashable, _Sums]]:
    """Sum up the models' weights in one pass, and give the warnings and notes that a fit in memory would."""
    outline, notes = spread.outline, []
    sums: dict[Hashable, _Sums] = spread.blocks.total("weights", _sums, Parts.shared(Weigher(models, {})))
    if not all(0 < each.total < np.inf for each in sums.values()):
        raise SolveError(NO_WEIGHTS)

    def summary(rows: slice, means: Array, kish: float) -> Summary:
        return Summary(rows, np.ones(rows.stop - rows.start), means=means, kish=kish)

    arms = {
        arm: summary(outline.arms[arm], each.terms / each.total, each.total**2 / each.squares)
        for arm, each in sums.items()
    }
    moments = [outline.moments[group] for group in outline.targets]
    total, squares = np.sum([(each.total, each.squared_total) for each in moments], axis=0)
    weighting = Weighting(arms, summary(outline.target_rows, outline.scaling.target, total**2 / squares))
    notes += [sign_note(method, arm, each.negative, True) for arm, each in sums.items() if each.negative]
    warn_of_small_samples(outline, weighting)
    for arm, each in sums.items():
        means = {
            place: weight / count / (each.total / outline.count(arm)) for place, (count, weight) in each.outside.items()
        }
        for places, is_zero in excluding(outline, arm, means):
            count = spread.blocks.total("excluded", partial(_excluded, arm, places))
            warn(note := exclusion_note(outline, arm, places, is_zero, count))
            notes.append(note)
    weigher = Weigher(models, {arm: each.total for arm, each in sums.items()})
    signed = [arm for arm, each in sums.items() if each.negative]
    return Weighed(spread, weigher, replace(weighting, notes=tuple(notes)), solved, signed), sums


def _outside(block: Block, arm: Hashable) -> dict[int, Array]:
    """By term, a mask of the arm's own rows that exact balance excludes."""
    return {place: rows[block.borrowed[arm] :] for place, rows in outside_target(block, arm)}


def _sums(block: Block, weigher: Weigher) -> dict[Hashable, _Sums]:
    found = {}
    for arm, w in weigher.unscaled(block).items():
        outside = {place: np.array([rows.sum(), np.abs(w[rows]).sum()]) for place, rows in _outside(block, arm).items()}
        terms = w @ block.lean_X[block.own(arm)]
        found[arm] = _Sums(w.sum(), float(w @ w), terms, int(np.count_nonzero(w < -TOLERANCE)), outside)
    return found


def _excluded(arm: Hashable, places: list[int], block: Block) -> int:
    outside = _outside(block, arm)
    return int(np.logical_or.reduce([outside[place] for place in places]).sum())


def _overlap(chances: Chances, block: Block) -> tuple[int, float, Array]:
    """How many rows were clipped, and the sums of the overlap population."""
    found, is_clipped = chances.chances(block)
    mass = block.own_weights * found.prod(axis=1)
    return int(np.count_nonzero((is_clipped & block.is_own)[block.sampled])), mass.sum(), mass @ block.lean_X


def _propensity(chances: Chances, block: Block) -> dict[Hashable, Array]:
    treated = chances.chances(block)[0][:, 1]
    return {group: treated[block.own(group)] for group in (block.arms if block.target.known else block.groups)}
