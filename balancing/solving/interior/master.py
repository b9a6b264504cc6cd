"""The master problem, in the totals and shared variables. CVXPY compiles it once, and Clarabel solves each step.

In a step, the rows' sums stand for all the rows. They give the totals that the rows would choose if the dual variables
y and the shared variables v stayed as they are. They also give a quadratic cost for bringing the totals anywhere else.
Clarabel minimises that cost plus the master problem's own objective.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import linalg, sparse

from balancing.solving.general.restating import Restated
from balancing.solving.interior.block import BlockSums
from balancing.solving.interior.decomposition import Decomposition, Link
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array

MOST_CELLS = 5_000_000
DIFFERENCE_STEP = 0.1  # in the last step's units. About 300 would move the weights by their own size
STEP_FRACTION = 0.9  # of the way to a cone's edge. Clarabel's own 0.99 is faster, but can stall on a Euclidean norm
RIDGES = (1e-14, 1e-12)  # relative to the diagonal, and tried in turn

# Clarabel's statuses
SOLVED = ("Solved", "AlmostSolved")
INFEASIBLE = ("PrimalInfeasible", "DualInfeasible", "AlmostPrimalInfeasible", "AlmostDualInfeasible")


class Failed(Exception):
    """Clarabel found no step."""

    def __init__(self, status: str, is_unbounded: bool = False):
        super().__init__(status)
        self.is_unbounded = is_unbounded


class MasterStep(NamedTuple):
    """The steps dy and dv, and the master problem's solution. `is_exact` says whether Clarabel converged."""

    dy: Array
    dv: Array
    u: Array
    duals: Array
    is_exact: bool


class MasterProblem:
    """minimise uᵀPu/2 + qᵀu  subject to  b − Au in some cones.

    u holds the totals' links at the indices `linked`, and the shared variables at the indices `shared`. `columns` has
    the number of each linked total. `inner` has the numbers of the other totals, which must be 0.
    """

    def __init__(self, decomposition: Decomposition):
        self._restated = {number: Restated(each) for number, each in decomposition.in_master.items()}
        constraints = [*decomposition.linking, *(part for each in self._restated.values() for _, part in each.parts)]
        problem = cp.Problem(cp.Minimize(decomposition.objective), constraints)
        known = {variable.id for variable in problem.variables()}
        links = [link.variable for link in (*decomposition.totals, *decomposition.shared)] or [cp.Variable()]
        absent = [variable for variable in links if variable.id not in known]
        if absent:
            problem = cp.Problem(cp.Minimize(decomposition.objective + 0 * cp.sum(cp.hstack(absent))), constraints)
        try:
            data, self._chain, self._inverse = problem.get_problem_data("CLARABEL", ignore_dpp=True, solver_opts={})
        except (cp.SolverError, cp.DCPError, ValueError) as error:
            raise Unrecognised(f"CVXPY cannot compile what is not on the rows ({error})") from None
        self.q, self.b, self.equalities = data["c"], data["b"], data["dims"].zero
        if len(self.q) * max(len(self.b), len(self.q)) > MOST_CELLS:
            raise Unrecognised("too much of it is not on the rows")
        self.A = data["A"].toarray()
        self.P = data["P"].toarray() if "P" in data else np.zeros((len(self.q), len(self.q)))
        self._cones = dims_to_solver_cones(data["dims"])
        starts = data[cp.settings.PARAM_PROB].var_id_to_col
        self.columns, self.linked = _indices(decomposition.totals, starts)
        self.shared = _indices(decomposition.shared, starts)[1]
        self.inner = np.array(decomposition.programme.inner, dtype=int)
        self._own = np.setdiff1d(np.arange(len(self.q)), np.concatenate([self.linked, self.shared]))
        self._settings = settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-6
        settings.direct_solve_method = "qdldl" if len(self.q) < 200 else "auto"
        settings.max_threads = 1

    def factorise(self, gram: Array, sums: BlockSums, scale: float) -> None:
        """Set up Clarabel's matrices for the steps at one point.

        With gram = LLᵀ, the rows can bring the totals to  unconstrained + Lξ + coupling × Δv  at a cost of ‖ξ‖²/2.
        """
        order = np.concatenate([self.inner, self.columns])
        inner, linked = len(self.inner), len(self.linked)
        self._order, self._scale = order, scale
        self._solver: Any = None
        self._L = L = _cholesky(gram[order[:, None], order])
        coupling = sums.coupling[order]
        # The inner totals must be 0, which fixes their part of ξ.
        self._tied = _solve(L[:inner, :inner], coupling[:inner])
        # u = base + J × (ξ, Δv, the step in u's other entries). One unit of ξ or Δv is made to cost about `scale`.
        J, shared = np.zeros_like(self.P), slice(linked, linked + len(self.shared))
        J[self.linked, :linked] = L[inner:, inner:]
        J[self.linked, shared] = coupling[inner:] - L[inner:, :inner] @ self._tied
        J[self.shared, shared] = np.eye(len(self.shared))
        J[self._own, shared.stop :] = np.eye(len(self._own))
        P = J.T @ self.P @ J
        P[:linked, :linked] += np.eye(linked)
        P[shared, shared] += sums.curvature + self._tied.T @ self._tied
        self._units = np.ones(len(P))
        self._units[: shared.stop] = np.where(P.diagonal() > 0, np.sqrt(scale / P.diagonal()), 1)[: shared.stop]
        self._J = J * self._units
        self._matrices = np.triu(P * np.outer(self._units, self._units / scale)), self.A @ self._J

    def step(self, unconstrained: Array, slope: Array, y: Array, v: Array, u: Array) -> MasterStep:
        """Solve for one step. `slope` is the Lagrangian's gradient in v, if neither y nor v moves."""
        inner, linked, L = len(self.inner), len(self.linked), self._L
        shared = slice(linked, linked + len(self.shared))
        fixed = _solve(L[:inner, :inner], unconstrained[self.inner])
        base = u.copy()
        base[self.linked] = unconstrained[self.columns] - L[inner:, :inner] @ fixed
        base[self.shared] = v
        gradient = self.P @ base + self.q
        gradient[self.linked] -= y[self.columns]
        q = gradient @ self._J
        q[shared] += (slope + fixed @ self._tied) * self._units[shared]
        x, duals, is_exact = self._run(q / self._scale, self.b - self.A @ base)
        xi, dv = (x * self._units)[:linked], (x * self._units)[shared]
        dy = np.empty(len(y))
        dy[self._order] = -_solve(L, np.concatenate([-fixed - self._tied @ dv, xi]), transposed=True)
        return MasterStep(dy, dv, base + self._J @ x, duals * self._scale, is_exact)

    def differentiate(self, unconstrained: Array, slope: Array, y: Array, v: Array, u: Array, moves: Array) -> Array:
        """The derivative of a step's (dy, dv) along each column of `moves`, which holds (−unconstrained, slope).

        The master problem may hold any cone, so its part is found by central differences. That of the inner totals is
        linear, and exact.
        """
        inner, linked, L, order = len(self.inner), len(self.linked), self._L, self._order
        sizes = np.concatenate([self._units[:linked], self._scale / self._units[linked : linked + len(v)]])

        def answer(shift: Array) -> Array:
            shifted = unconstrained.copy()
            shifted[order] += L[:, inner:] @ shift[:linked]
            step = self.step(shifted, slope + shift[linked:], y, v, u)
            return np.concatenate([-step.dy[order] @ L[:, inner:], step.dv])

        shifts = np.diag(DIFFERENCE_STEP * sizes)
        differences = np.reshape([answer(shift) - answer(-shift) for shift in shifts], shifts.shape)
        whitened = -_solve(L, moves[order])
        directions = np.vstack([whitened[inner:], moves[len(y) :] + self._tied.T @ whitened[:inner]])
        xi, dv = np.split(differences.T / (2 * DIFFERENCE_STEP * sizes) @ directions, [linked])
        dy = np.empty((len(y), moves.shape[1]))
        dy[order] = -_solve(L, np.vstack([-whitened[:inner] - self._tied @ dv, xi]), transposed=True)
        return np.vstack([dy, dv])

    def _run(self, q: Array, b: Array) -> tuple[Array, Array, bool]:
        """Clarabel's solution and dual values for these vectors, and whether it converged."""
        P, A = self._matrices
        if not np.isfinite(q.sum() + b.sum() + P.sum() + A.sum()):
            raise Failed("NumericalError")
        if self._solver is None:
            self._solver = clarabel.DefaultSolver(_sparse(P), q, _sparse(A), b, self._cones, self._settings)
        else:
            self._solver.update(q=q, b=b)
        solution = self._solver.solve()
        status = str(solution.status)
        if status in INFEASIBLE:
            raise Failed(status, is_unbounded=status == "DualInfeasible")
        if status not in SOLVED and self._settings.max_step_fraction > STEP_FRACTION:
            self._settings.max_step_fraction, self._solver = STEP_FRACTION, None
            return self._run(q, b)
        return np.array(solution.x), np.array(solution.z), status in SOLVED

    def gap(self, u: Array, duals: Array) -> float:
        """The duality gap of the master problem's inequalities."""
        return abs(float((self.b - self.A @ u)[self.equalities :] @ duals[self.equalities :]))

    def read(self, u: Array, duals: Array) -> tuple[dict[int, Array], dict[int, Any]]:
        """The value of each variable by its id, and the dual value of each constraint by its number."""
        solved = SimpleNamespace(status="Solved", x=u, z=duals, obj_val=0.0, solve_time=0.0, iterations=0)
        solution = self._chain.invert(solved, self._inverse)
        return solution.primal_vars, {n: each.dual(solution.dual_vars) for n, each in self._restated.items()}


def _indices(links: list[Link], starts: dict[int, int]) -> tuple[Array, Array]:
    """The links' numbers, and their indices in u."""
    numbers = [number for link in links for number in link.numbers]
    indices = [starts[link.variable.id] + entry for link in links for entry in range(link.variable.size)]
    return np.array(numbers, dtype=int), np.array(indices, dtype=int)


def _cholesky(gram: Array) -> Array:
    """The lower factor, with a tiny ridge: totals that repeat each other make the matrix singular."""
    for ridge in RIDGES:
        try:
            return np.linalg.cholesky(gram + np.diag(ridge * gram.diagonal()))
        except np.linalg.LinAlgError:
            continue
    raise Failed("NumericalError")


def _solve(lower: Array, right: Array, transposed: bool = False) -> Array:
    if not right.size:
        return right
    return linalg.solve_triangular(lower, right, trans=int(transposed), lower=True, check_finite=False)


def _sparse(matrix: Array) -> Any:
    """The matrix in CSC form, several times faster than by SciPy's own conversion."""
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return sparse.csc_array((matrix[rows, columns], rows, starts), matrix.shape)
