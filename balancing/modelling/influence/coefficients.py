"""The sensitivity of weights that are an expression in a few coefficients θ, such as B θ or exp(B θ).

No weight is then optimal by itself, so its own change does not drop out of its row's term of the Lagrangian. That term
gains  g × the derivative of z,  where z = B θ, and g is the term's slope in z. So θ is one more coupling. Its
derivative, and those of the dual variables, come from the optimality conditions at the solution.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import expit

from balancing.modelling.influence.derivative import NoDerivative
from balancing.modelling.influence.solved import EstimatedFeatures
from balancing.modelling.posed import Posed
from balancing.modelling.provenance.constants import Provenance
from balancing.modelling.provenance.loadings import multiple_of
from balancing.modelling.provenance.redeclaring import Declaration
from balancing.modelling.provenance.restating import Restated, combination
from balancing.solving.sensitivity import Coupling, Sensitivity, Weights
from balancing.solving.structured.reader import read
from balancing.solving.structured.structure import Affine, Entries, Structure, Unrecognised, as_vector
from balancing.solving.tracing import rebuilt
from balancing.support.arrays import Array, end_to_end, padded
from balancing.support.bases import dense
from balancing.support.coded import Coded
from balancing.support.symmetric import invert_symmetric, null_space

MOST = 3000  # coefficients, or totals. The system in them is dense
BINDS = 1e-5  # how near its bound a solver may leave what binds, for its size
STEP = 1e-5  # in z, for the slope of a weight
SLOPES = {  # each function's first and second derivative
    "square": lambda x: (2 * x, 2 + 0 * x),
    "xlogx": lambda x: (np.log(x.clip(1e-12)) + 1, 1 / x.clip(1e-12)),
    "neglog": lambda x: (-1 / x, 1 / x**2),
    "exp": lambda x: (np.exp(x), np.exp(x)),
    "logistic": lambda x: (expit(x), expit(x) * expit(-x)),
    "abs": lambda x: (np.sign(x), 0 * x),
}


class Optimum:
    """A structure to second order, at its solution x.

    Attributes:
        slope, curvature: Of the terms in single entries of x.
        is_held: Which entries are at a bound, or at a kink.
        columns: The linear forms that are penalised, or that bind.
        duals: Each form's slope in the objective, which is still 0 for one that binds.
        give: One over each form's curvature, and 0 for one that binds.
    """

    def __init__(self, structure: Structure, x: Array, sizes: Array):
        if structure.softmax:
            raise Unrecognised("it has a multinomial loss")
        self._x, self._sizes = x, sizes
        self.slope, self.curvature, self.is_held = np.zeros(len(x)), np.zeros(len(x)), np.zeros(len(x), dtype=bool)
        self.columns, self.duals, self.give = np.zeros((len(x), 0)), np.zeros(0), np.zeros(0)
        for term in structure.terms:
            value, size = self._at(term.argument)
            slope, curvature = (term.weight * each for each in SLOPES[term.function](value))
            self._add(term.argument, slope, curvature, (np.abs(value) <= BINDS * size) & (term.function == "abs"))
        for limit in structure.limits:
            value, size = self._at(limit.argument)
            binds = np.minimum(value - limit.lower, limit.upper - value) <= BINDS * size
            self._add(limit.argument, 0 * value, 0 * value, binds)

    def _at(self, argument: Affine) -> tuple[Array, Array]:
        """An argument's value, and its typical size."""
        if isinstance(argument, Entries):
            value, size = self._x[argument.rows], self._sizes[argument.rows]
        else:
            matrix = self._dense(argument.matrix)
            value, size = self._x @ matrix, self._sizes @ np.abs(matrix)
        return argument.scale * value + argument.offset, np.abs(argument.scale) * size

    def _add(self, argument: Affine, slope: Array, curvature: Array, is_held: Array) -> None:
        if isinstance(argument, Entries):
            self.slope[argument.rows] += argument.scale * slope
            self.curvature[argument.rows] += argument.scale**2 * curvature
            self.is_held[argument.rows] |= is_held
            return
        matrix, is_soft = self._dense(argument.matrix) * argument.scale, (curvature > 0) & ~is_held
        self.slope += matrix @ (slope * ~(is_soft | is_held))
        kept = is_soft | is_held
        self.columns = np.hstack([self.columns, matrix[:, kept]])
        self.duals = np.append(self.duals, (slope * is_soft)[kept])
        self.give = np.append(self.give, np.divide(1, curvature, out=0 * slope, where=is_soft)[kept])

    def _dense(self, matrix: Any) -> Array:
        if matrix.shape[1] + len(self.duals) > MOST:
            raise Unrecognised(f"it has more than {MOST:,} totals")
        return dense(matrix)


def differentiate_coefficients(
    posed: Posed, declaration: Declaration
) -> tuple[Sensitivity, Provenance, list[list[EstimatedFeatures]]]:
    """The sensitivity and the provenance, and for each arm any basis whose mean in the target multiplies θ."""
    problem, variables = posed.problem, posed.problem.variables()
    if sum(each.size for each in variables) > MOST or max(each.ndim for each in variables) > 1:
        raise Unrecognised(f"its weights are made from a matrix, or from more than {MOST:,} coefficients")
    if problem.is_mixed_integer():
        raise Unrecognised("it has integer variables")
    roots = [problem.objective, *problem.constraints]
    restated = Restated(roots, posed.arms, variables)
    theta = np.concatenate([np.ravel(each, order="F") for each in posed.values])
    zs = [B @ theta + offset for _, B, offset in restated.bases]
    J = sparse.vstack([*(basis.B for basis in restated.bases), sparse.eye_array(len(theta))], format="csr")
    structure, spans = _structure(restated, variables)
    own = slice(spans[len(zs)].start, None)
    # A coefficient is small if it adds little to the weights.
    reach = np.asarray(abs(J[: own.start]).max(axis=0).todense()).ravel()
    sizes = np.concatenate([np.ones(own.start), 1 / np.where(reach, reach, 1 / (np.abs(theta).max() or 1))])
    at = Optimum(structure, np.concatenate([*zs, theta]), sizes)
    linear = as_vector(structure.linear, structure.size)

    on_totals, on_theta, is_flat = _responses(at, J, own.start)
    # One Newton step gives the dual variables of what binds, and shows whether this is the optimum.
    gradient = J.T @ (at.slope + linear + at.columns @ at.duals)
    duals = at.duals - on_totals @ gradient
    if not (is_flat or np.abs(J[: own.start] @ (on_theta @ gradient)).mean() <= 0.01):
        raise NoDerivative("the optimality conditions in the coefficients do not hold closely enough")

    provenance, count = Provenance(roots, restated, declaration), len(duals)
    inverse = np.block([[np.zeros((count, count)), on_totals], [np.zeros((len(theta), count)), -on_theta]])
    is_alone = not at.columns[own].any()  # the rest of the problem reads the coefficients only one by one
    weights, in_target = [], []
    for place, (arm, basis, z, rows) in enumerate(zip(posed.arms, restated.bases, zs, spans, strict=False)):
        w, rise = (np.ravel(rebuilt(arm.w, {id(basis.z): cp.Constant(z + step)}).value) for step in (0, STEP))
        slopes = (at.slope + linear + at.columns @ duals)[rows] * ~at.is_held[rows]
        found = _target_term(provenance, place, linear[own], basis.B, count, is_alone)
        if not found and basis.B.nnz == len(z):  # a coefficient that has its own rows is their weight
            slopes -= basis.B @ (slopes @ basis.B / (1e-300 + (basis.B * basis.B).sum(axis=0)))
            if is_alone:
                provenance.explain_coefficients(lambda value: np.shape(value) == theta.shape)
        # θ's variables are minus the coefficients, so that they act as the dual variables of totals do.
        ratios = -slopes * w / (w**2 + 0.01)  # for the leverage: the slope over the weight, unless that is near 0
        numbers = count + np.arange(len(theta))
        couplings = [Coupling(_stored(basis.B), numbers, -slopes, ratios, (rise - w) / STEP, is_total=False)]
        couplings += [Coupling(at.columns[rows], np.arange(count), z, 1.0, 0 * z)] * bool(count)
        weights.append(Weights(w, 0 * w, couplings))
        in_target.append(found)
    return Sensitivity(weights, inverse, padded(duals, slice(count), len(inverse)), is_flat), provenance, in_target


def _structure(restated: Restated, variables: list[cp.Variable]) -> tuple[Structure, list[slice]]:
    """The problem in one variable, which holds each arm's z and then θ. Also where it holds each of those."""
    parts = [*restated.weights, *variables]
    spans = end_to_end(each.size for each in parts)
    x = cp.Variable(spans[-1].stop)
    new = {id(each): x[span] if each.ndim else x[span.start] for each, span in zip(parts, spans, strict=True)}
    objective, *constraints = (rebuilt(root, new) for root in restated.roots)
    signs = [rebuilt(each, new) for variable in variables for each in variable.domain]
    return read(cp.Problem(objective, [*constraints, *signs])), spans


def _responses(at: Optimum, J: Any, rows: int) -> tuple[Array, Array, bool]:
    """How fast the dual variables and θ fall under a cost on θ, and whether some weight is held by nothing."""
    held, A = J[at.is_held], J.T @ at.columns
    free = null_space(dense(held.T @ held)) if held.shape[0] else np.eye(J.shape[1])
    hessian = dense(J.T @ sparse.diags_array(at.curvature) @ J)
    # A penalty on what binds changes nothing, and lets the Hessian be inverted.
    sizes = np.square(A).sum(axis=0)
    stiffness = np.where(at.give > 0, 1 / at.give, (np.trace(hessian) or 1) / len(hessian) / np.where(sizes, sizes, 1))
    hessian = free.T @ (hessian + (A * stiffness) @ A.T) @ free
    inverse, is_hard = free @ invert_symmetric(hessian) @ free.T, at.give == 0
    is_flat = bool(np.abs(J[:rows] @ free @ null_space(hessian)).max(initial=0) > 1e-4 * abs(J).max())
    on_totals = np.zeros(A.T.shape)
    if is_hard.any():
        hard = A[:, is_hard]
        on_totals[is_hard] = invert_symmetric(hard.T @ inverse @ hard) @ hard.T @ inverse
        inverse = inverse - inverse @ hard @ on_totals[is_hard]
    on_totals[~is_hard] = (A[:, ~is_hard] / at.give[~is_hard]).T @ inverse
    return on_totals, inverse, is_flat


def _target_term(
    provenance: Provenance, place: int, linear: Array, B: Any, first: int, is_alone: bool
) -> list[EstimatedFeatures]:
    """The basis on all the rows, if the objective's linear term in θ is its mean in the target, as in uLSIF."""
    (used,) = np.nonzero(abs(B).sum(axis=0))
    if not linear[used].any():
        return []
    basis = provenance.whole.of_basis(place)
    means = basis.in_target
    found = combination(linear[used], [means[used], np.ones(len(used))][: 1 + (len(used) > 2)])  # it may hold a lasso
    if found is None or abs(found[0]) * np.abs(means).max() < 1e-6 * np.abs(linear).max():
        return []

    def is_mean(value: Any) -> bool:
        """Or the target's rows themselves, if nothing but their mean reads θ."""
        value = np.mean(value, axis=0) if is_alone and np.ndim(value) == 2 else value
        return np.ndim(value) == 1 and bool(multiple_of(value[:, None], means[used, None]))

    provenance.explain_coefficients(is_mean)
    loadings = basis.loadings @ sparse.eye_array(B.shape[1], first + B.shape[1], k=first) * (found[0] / B.shape[0])
    return [EstimatedFeatures(basis.features, sparse.csc_array(loadings))]


def _stored(B: Any) -> Any:
    return B.toarray() if B.nnz > 0.1 * np.prod(B.shape) else Coded.of(B)
