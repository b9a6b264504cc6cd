"""Say why no weights exist: which covariates conflict, what tolerance would work, or which constraint is to blame.

The answers come from solving again under some of the constraints. Throughout, `own` are the constraints that the method
declared, and `extra` those that the user passed as `constraints=`. A *conflict* is a set of covariates, or of
constraints, that no weights satisfy together.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

import problems
from balancing.data import Study, overridable
from balancing.errors import BalancingError, InfeasibleError, NeedsAllRows, SolveError, counted, listing
from balancing.modelling.arm import Arm
from balancing.modelling.checks.ranges import out_of_range
from balancing.modelling.means import OnMeans, bounds
from balancing.modelling.tolerance import arm_share, tolerated
from balancing.solving import Solver
from balancing.solving.tracing import has_product
from balancing.support.arrays import Array, as_slice, frozen, is_frozen
from balancing.support.internals import evaluated, shared

T = TypeVar("T")
# The search for a minimal conflict takes minutes beyond this many covariates and this many multiplications.
FEW, MOST_WORK = 100, 1e11
ROOM = 1.25  # the tolerance to advise, over the smallest that works


class FalseBalance(InfeasibleError):
    """The weights meet the constraints, but only in a way that the design rules out."""


@overridable
def check_solution(study: Study, arm: Arm) -> None:
    """Raise FalseBalance if the design rules out the arm's solved weights. Between arms, all will do."""


@overridable
def implied_constraints(study: Study, arm: Arm) -> list[cp.Constraint]:
    """Constraints that keep the search for a conflict away from the weights that `check_solution` rules out."""
    return []


def explain(
    failure: BalancingError,
    arms: list[Arm],
    own: list[cp.Constraint],
    extra: list[cp.Constraint],
    on_means: list[OnMeans],
) -> BalancingError:
    """The error to raise for a failed solve. Whatever the solver said, infeasibility is checked afresh."""
    groups = list(dict.fromkeys(tuple(each.arms) for each in on_means if len(each.arms) in (1, 2)))
    groups = groups or ([tuple(arms)] if len(arms) == 2 else [(arm,) for arm in arms])
    balances = [Balance(arms, list(group), _allowance(group, on_means)) for group in groups]
    if isinstance(failure, SolveError) and all(arm.w.value is not None for arm in arms):
        gaps = [np.abs(evaluated(each.gap(slice(None)))) - each.allowance for each in balances]
        failure = with_worst_term(failure, arms[0].study, np.max(gaps, axis=0), "the means")
    if isinstance(failure, InfeasibleError):
        own = own + implied_constraints(arms[0].study, arms[0])
    try:
        if _is_feasible(arms, own + extra):
            if isinstance(failure, SolveError | FalseBalance):
                return failure
            return SolveError(f"{failure} But weights that meet them exist, so it failed. Use another solver.")
    except BalancingError:
        if isinstance(failure, SolveError):
            return failure
    try:
        return _diagnose(balances, own, extra)
    except BalancingError:
        return InfeasibleError(f"{_lead(arms)} The constraints cannot all hold. Allow a tolerance, or drop some.")


def _lead(arms: list[Arm]) -> str:
    """The first sentence of an explanation."""
    names = " and ".join(f"{arm.label!r} ({counted(arm.w.size, 'row')})" for arm in arms)
    return f"No weights exist for arm {names}."


def _allowance(group: tuple[Arm, ...], on_means: list[OnMeans]) -> Array:
    """Each term's declared bound on its imbalance. A bound that we cannot read is taken as 0: exact balance."""
    found = bounds(on_means if len(group) == 1 else [], group[0])
    is_free = found.constrained.any() & ~found.constrained
    allowance = np.where(np.isfinite(found.allowance) | is_free, found.allowance, 0)
    return np.where(np.abs(allowance) < 1e-12, 0, allowance)  # round-off would turn each equality into two bounds


def with_worst_term(failure: SolveError, study: Study, gaps: Array, what: str) -> SolveError:
    """The same failure, also naming the term with the largest of the `gaps`. `what` says what they are gaps in."""
    if not 0 < gaps.max() < np.inf:
        return failure
    worst = f"{gaps.max():.3g}, in {study.terms[gaps.argmax()].name!r}"
    return SolveError(f"{failure} When it stopped, the worst gap in {what} was {worst}.")


def _diagnose(balances: list["Balance"], own: list[cp.Constraint], extra: list[cp.Constraint]) -> InfeasibleError:
    """Find what is to blame: the user's constraints alone, the method's own alone, or else some covariates."""
    arms, study = balances[0].arms, balances[0].arms[0].study
    # The ones tie even the problems that hold no term to wherever the rows are.
    totals = [arm.w @ (study.zeros(arm.index) + 1) / arm.w.size == 1 for arm in arms]
    if extra and not _is_feasible(arms, totals + extra):
        blamed = _minimal_conflict(extra, lambda some: not _is_feasible(arms, totals + some))
        return InfeasibleError(f"{_lead(arms)} No weights with mean 1 meet {_labels(blamed)}, whatever the covariates.")
    if not _is_feasible(arms, totals + [each for each in own if not has_product(each)]):
        cause = "The method's own constraints cannot all hold at mean 1, whatever the covariates."
        return InfeasibleError(f"{_lead(arms)} {cause}")

    blamed, blame = [], ""
    if extra and _is_feasible(arms, own):
        blamed, *more = _conflicts(extra, lambda some: not _is_feasible(arms, own + some))
        also = "".join(f", and so is {_labels(each)}" for each in more)
        blame = f" The cause is {_labels(blamed)}{also}: without {'those' if more else 'that'}, weights exist."
    limits = _limits_on_weights(own, arms)
    totals += implied_constraints(study, arms[0]) + limits
    held = totals + blamed
    columns = list(dict.fromkeys(term.column for term in study.terms if not term.is_treatment))
    means = next((each for each in balances if each.conflict(columns, held)), None)
    if means is None:
        return InfeasibleError(_lead(arms) + (blame or " The method's own constraints cannot all hold."))

    try:
        tolerance, duals = means.smallest_tolerance(totals + extra)
        for each in balances:  # the hardest arm's tolerance works for all of them
            if each is not means:
                tolerance = max(tolerance, each.smallest_tolerance(totals + extra)[0])
    except NeedsAllRows:  # that is a linear programme, which needs all the rows
        tolerance, duals = None, means.least_gaps(held)
    cause, conflict, remedy = cause_of_conflict(study, means, Suspects(columns, duals, held, blamed, limits))
    if blamed:
        remedy = "relax the constraint"
    if tolerance is None:
        nearest = "Use a method that has a tolerance, such as Entropy or Stable; or"
    elif len(means.compared) == 1:
        nearest = (
            f"The smallest tolerance that works is {tolerance:.6g}, but weights at that edge give no useful interval. "
            f"Allow about {ROOM * tolerance:.2g}, in a method that has a tolerance, such as Entropy or Stable; or"
        )
    else:
        nearest = f"The arms' means come no closer than a tolerance of {tolerance:.6g}, so"
    return InfeasibleError(f"{_lead(means.compared)}{blame} {cause} {nearest} {remedy}.", conflict, tolerance)


class Suspects(NamedTuple):
    """What a conflict may lie in."""

    columns: list[Hashable]  # the covariates
    duals: Array  # each term's dual value at the smallest tolerance
    held: list[cp.Constraint]  # all that holds beside the balance, with the next two
    blamed: list[cp.Constraint]  # the user's constraints, without which weights exist
    limits: list[cp.Constraint]  # the method's own caps and floors


@overridable
def cause_of_conflict(study: Study, means: "Balance", suspects: Suspects) -> tuple[str, list[Hashable], str]:
    """A sentence on why the means cannot be balanced, the covariates that it names, and words for a remedy."""
    remedy = "leave a covariate out, or narrow the target to where the arms overlap"
    first, *others = means.compared
    if not (suspects.blamed or others) and first.w.is_nonneg():
        found = out_of_range(study, first.label, means.allowance)
        if found:
            return *found, remedy
    conflict, together = conflicting_columns(means, suspects)
    cause = f"means of {listing(conflict, 30)} cannot be balanced{together}."
    if suspects.blamed:
        return f"Under {_labels(suspects.blamed)}, the {cause}", conflict, remedy
    if suspects.limits:
        return f"Under the method's own limits on the weights, the {cause}", conflict, remedy
    return f"The {cause}", conflict, remedy


def _limits_on_weights(own: list[cp.Constraint], arms: list[Arm]) -> list[cp.Constraint]:
    """The method's own caps and floors: its inequalities on the weights alone, but for their sign."""
    weights = {id(variable) for arm in arms for variable in arm.w.variables()}
    plain = (each for each in own if isinstance(each, Inequality) and not has_product(each))
    limits = (each for each in plain if {id(variable) for variable in each.variables()} <= weights)
    return [each for each in limits if each.args[0].variables() or np.any(each.args[0].value)]


def conflicting_columns(means: "Balance", suspects: Suspects) -> tuple[list[Hashable], str]:
    """As few of the covariates as conflict under the held constraints, and words to follow "cannot be balanced"."""
    arm, columns, duals, held = means.compared[0], suspects.columns, suspects.duals, suspects.held
    # The terms with a dual value usually conflict on their own, which spares most of the search.
    binding = dict.fromkeys(arm.study.terms[index].column for index in np.flatnonzero(duals > 1e-6))
    likely = [column for column in binding if column in columns]
    start = likely if likely and means.conflict(likely, held) else columns
    if len(start) > FEW and arm.w.size * len(start) ** 3 > MOST_WORK:
        return start, " together"
    conflict = _minimal_conflict(start, lambda some: means.conflict(some, held))
    return conflict, " together, though any fewer of them can" if len(conflict) > 1 else ", even alone"


@dataclass(frozen=True)
class Balance:
    """The balance constraint of one arm to its target, or of two arms to each other."""

    arms: list[Arm]  # all that the problem holds
    compared: list[Arm]
    allowance: Array

    def gap(self, indices: Array | slice) -> cp.Expression:
        gaps = [problems.imbalance(arm.w, _columns(arm, indices), arm.target[indices]) for arm in self.compared]
        return gaps[0] if len(gaps) == 1 else gaps[0] - gaps[1]

    def conflict(self, columns: list[Hashable], others: list[cp.Constraint], period: float = math.inf) -> bool:
        """Whether no weights balance these covariates, up to this period, and also meet the `others`."""
        known, terms = set(columns), self.arms[0].study.terms
        indices = np.flatnonzero([term.column in known and term.period <= period for term in terms])
        balance = [cp.abs(self.gap(indices)) <= self.allowance[indices]] if len(indices) else []
        return not _is_feasible(self.arms, others + balance)

    def least_gaps(self, others: list[cp.Constraint]) -> Array:
        """The notable gaps that are left when their squares are made least. Those terms are likely to conflict."""
        gap = self.gap(slice(None))
        ridge = sum(problems.dispersion(arm.w) for arm in self.arms)
        Solver().solve("gaps", cp.Problem(cp.Minimize(cp.sum_squares(gap) + 1e-3 * ridge), others))
        sizes = np.abs(evaluated(gap))
        return sizes * (sizes > 0.05 * sizes.max())

    def smallest_tolerance(self, others: list[cp.Constraint]) -> tuple[float, Array]:
        """The least tolerance that has weights, rounded up so that a refit finds them, and each term's dual value."""
        gap, arm = cp.abs(self.gap(slice(None))), self.compared[0]
        width = cp.Variable()
        applies = tolerated(arm.study)
        balance = gap <= (width if applies.all() else width * applies)
        Solver().solve("tolerance", cp.Problem(cp.Minimize(width), [*others, balance]))
        duals = 0 * arm.target if balance.dual_value is None else balance.dual_value
        share = arm_share(arm.study) if len(self.compared) == 1 else 1
        least = (max(float(width.value), 0) * (1 + 2e-5) + 1e-7) / share
        unit = 10.0 ** (math.floor(math.log10(least)) - 5)
        return float(f"{math.ceil(least / unit) * unit:.6g}"), duals


def _columns(arm: Arm, indices: Array | slice) -> cp.Expression:
    X = arm.lean_X[:, indices if isinstance(indices, slice) else as_slice(indices)]
    return shared(frozen(X) if isinstance(X, np.ndarray) and X.flags.writeable and is_frozen(arm.lean_X) else X)


def _is_feasible(arms: list[Arm], constraints: list[cp.Constraint]) -> bool:
    # Any objective would do. A sum of squares is fastest for our solver, but HiGHS cannot take one with integers.
    has_integers = cp.Problem(cp.Minimize(0), constraints).is_mixed_integer()
    objective = cp.Minimize(0 if has_integers else sum(cp.sum_squares(arm.w) / arm.w.size for arm in arms))
    try:
        Solver().solve("feasibility", cp.Problem(objective, constraints))
    except InfeasibleError:
        return False
    return True


def _minimal_conflict(members: Sequence[T], conflict: Callable[[list[T]], bool]) -> list[T]:
    """A minimal conflict among the members: drop any one of those returned, and the rest no longer conflict."""
    kept = list(members)
    for member in reversed(members):
        rest = [other for other in kept if other is not member]
        if rest and conflict(rest):
            kept = rest
    return kept


def _conflicts(members: list[T], conflict: Callable[[list[T]], bool]) -> list[list[T]]:
    """Minimal conflicts with no member in common, until the members that are left have none."""
    found = [_minimal_conflict(members, conflict)]
    rest = [member for member in members if not any(member is each for each in found[0])]
    return found + _conflicts(rest, conflict) if rest and conflict(rest) else found


def _labels(constraints: list[cp.Constraint]) -> str:
    return " together with ".join(dict.fromkeys(constraint.label for constraint in constraints))
