"""The influence function of a declared problem: its sensitivity, joined to what is known of its constants."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from balancing.modelling.arm import Arm
from balancing.modelling.influence.coefficients import differentiate_coefficients
from balancing.modelling.influence.derivative import NoDerivative, Origin
from balancing.modelling.influence.solved import EstimatedFeatures, InfluenceFunction, SolvedArm
from balancing.modelling.posed import Posed
from balancing.modelling.provenance.constants import Provenance
from balancing.modelling.provenance.gaps import forms_in
from balancing.modelling.provenance.loadings import loadings, multiple_of
from balancing.modelling.provenance.redeclaring import Declaration
from balancing.modelling.provenance.restating import Restated
from balancing.modelling.provenance.totals import Columns, as_matrix, sums_of
from balancing.solving.sensitivity import Coupling, Weights
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.tracing import nodes
from balancing.support.arrays import Array, end_to_end, is_repeated
from balancing.support.coded import Coded
from balancing.support.rows import map_rows

NOT_STRICT = "the objective is not strictly convex in the weights"
MOST_NAMED = 4


class Derived(NamedTuple):
    """An influence function. `reason` says why it may be wrong, or is "". The rest is as in a `Derivative`."""

    function: InfluenceFunction
    source: Origin
    reason: str
    is_penalised: bool


def derive(posed: Posed, declaration: Declaration, vouched: Sequence[Array]) -> Derived:
    """Raises `Unrecognised` if the problem cannot be differentiated. `vouched` are features of gaps that it holds."""
    arms, problem = posed.arms, posed.problem
    roots = [problem.objective, *problem.constraints]
    traced = roots if declaration.method else [cp.Minimize(0), *posed.extra]
    try:
        found = posed.sensitivity()
        provenance = Provenance(traced, Restated(traced, arms), declaration) if declaration.has_users_code else None
        linear: list[list[EstimatedFeatures]] = [[] for _ in arms]
    except Unrecognised:
        if declaration.is_ours or all(isinstance(arm.w, cp.Variable) for arm in arms):
            raise
        found, provenance, linear = differentiate_coefficients(posed, declaration)
    if found.is_flat and problem.objective.expr.is_pwl():
        raise NoDerivative(NOT_STRICT)

    if provenance:
        held, kernels = provenance.estimated([each.w for each in found.weights]), provenance.kernels
    else:  # the built-in methods and constraints hold only gaps
        held, kernels = [[Columns(as_matrix(each)) for each in arm.features] for arm in arms], [[] for _ in arms]
    solved = []
    for place, (arm, weights) in enumerate(zip(arms, found.weights, strict=True)):
        if not np.abs(weights.w - posed.solutions[arm.label].w).mean() <= 0.05:
            raise NoDerivative("the problem has other optima than these weights")
        candidates = [*map(Columns, vouched), *held[place]]
        terms, estimated = _gaps_among(arm, weights, candidates, len(found.inverse_hessian))
        solved.append(SolvedArm(arm.index, weights.moving(), terms, (*estimated, *linear[place]), kernels[place]))
    function = InfluenceFunction(arms[0].study, solved, found.inverse_hessian, found.duals)
    reason = NOT_STRICT if found.is_flat else provenance.reason_to_resample() if provenance else ""
    return Derived(function, _source(provenance.named if provenance else []), reason, _is_penalised(posed))


def _source(known: list[str]) -> Origin:
    named = sorted(set(known))
    if not named:
        return Origin("the solved problem")
    if len(named) > MOST_NAMED:
        named[MOST_NAMED:] = [f"{len(named) - MOST_NAMED} more"]
    return Origin(f"the solved problem. It takes as known the numbers in: {'; '.join(named)}")


def _is_penalised(posed: Posed) -> bool:
    """Whether the objective curves in some total of the weights."""
    problem = Restated([posed.problem.objective], posed.arms)
    totals = {*map(id, sums_of(problem.roots, problem.weights))}
    has_kernel = any(isinstance(node, QuadForm) for node in nodes(*problem.roots))
    return has_kernel or next(forms_in(problem.roots[0], totals), None) is not None


def _gaps_among(
    arm: Arm, weights: Weights, candidates: list[Columns], width: int
) -> tuple[Any, list[EstimatedFeatures]]:
    """The loadings of an arm's couplings on the terms, and on those of the `candidates` that they hold.

    `width` is the number of couplings. The terms are always candidates, since they are centred on the target.
    """
    terms = arm.study.lean_X
    every = [Columns(terms, sparse.eye_array(terms.shape[1], format="csc")), *candidates]
    found = [sparse.csc_array((each.values.shape[1], width)) for each in every]
    for coupling in (each for each in weights.couplings if each.slope is not None and each.is_total):
        (kept,) = np.nonzero(coupling.numbers >= 0)
        onward = sparse.csc_array((np.ones(len(kept)), (kept, coupling.numbers[kept])), (len(coupling.numbers), width))
        for index, part in _loadings(coupling, [each.values for each in every], arm.index).items():
            found[index] += part @ onward
    held = [
        (each, part * np.reshape(each.stakes, (-1, 1))) for each, part in zip(every, found, strict=True) if part.nnz
    ]
    held = [(each, sparse.csc_array(part)) for each, part in held]
    on_terms = sum((each.on_terms @ part for each, part in held if each.on_terms is not None), 0 * found[0])
    on_terms.eliminate_zeros()
    return on_terms, [EstimatedFeatures(each.values, part) for each, part in held if each.on_terms is None]


def _loadings(coupling: Coupling, candidates: list[Any], rows: slice) -> dict[int, Any]:
    """A coupling's loadings on some candidates, by their places."""
    matrix, slope = coupling.matrix, coupling.slope
    assert slope is not None
    level = np.max(slope)
    if np.ndim(slope) == 0 or np.ptp(slope) <= 1e-12 * abs(level):
        if is_repeated(matrix) or not level:
            return {}
        # On few rows a single column may match by chance, so a match of the whole matrix comes first.
        for index, each in enumerate(candidates):
            if multiple := multiple_of(matrix, each[rows]):
                return {index: sparse.eye_array(each.shape[1], format="csc") * (level * multiple)}
    features = candidates[0] if len(candidates) == 1 else map_rows(Coded.beside, candidates)
    found = loadings(Coded.of(matrix) if sparse.issparse(matrix) else matrix, features, rows, slope)
    return {index: found[span] for index, span in enumerate(end_to_end(each.shape[1] for each in candidates))}
