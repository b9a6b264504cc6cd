"""Everything that touches CVXPY's private state: shared constants, results, compiled problems."""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import cvxpy as cp
import numpy as np
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import Cache, SolverStats
from cvxpy.reductions.solution import Solution
from scipy import sparse, special

from balancing.solving.attempt import Answer


def _shared(operand: Any) -> Any:
    """A constant on the memory of a read-only matrix.

    CVXPY copies an array and scans it for signs, which at a million rows costs more than the solve.
    """
    if not (isinstance(operand, np.ndarray) and operand.ndim == 2 and operand.dtype == np.float64):
        return operand
    if operand.flags.writeable or operand.size < 10_000:
        return operand
    constant = cp.Constant(operand.data)
    constant._imag = constant._nonneg = constant._nonpos = False
    return constant


class LeanVariable(cp.Variable):
    """A variable whose product with a read-only matrix does not copy the matrix."""

    def __matmul__(self, other: Any) -> cp.Expression:
        return super().__matmul__(_shared(other))

    def __rmatmul__(self, other: Any) -> cp.Expression:
        return super().__rmatmul__(_shared(other))


def store(leaf: cp.Variable | cp.Parameter, value: np.ndarray) -> None:
    """Set a value without CVXPY's projection and check, which copy it several times."""
    leaf.save_value(value)


def write_back(problem: cp.Problem, answer: Answer, solver: str, seconds: float) -> None:
    """Leave a problem as if one of CVXPY's own solvers had solved it."""
    (variable,) = problem.variables()
    primal = {variable.id: answer.x.reshape(variable.shape, order="F")}
    duals = {
        constraint.id: dual.reshape(constraint.shape, order="F")[()]
        for constraint, dual in zip(problem.constraints, answer.duals, strict=True)
    }
    solution = Solution(answer.status, None, primal, duals, {})
    problem.unpack(solution)
    solution.opt_val = problem.value
    problem._solver_stats = SolverStats(solver, solve_time=seconds, num_iters=answer.iterations)


def _leaves(problem: cp.Problem) -> list[Any]:
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return [*problem.parameters(), *problem.variables(), *duals]


def _state(problem: cp.Problem) -> tuple[list[Any], tuple[Any, ...]]:
    return [leaf._value for leaf in _leaves(problem)], (problem._status, problem._value, problem._solver_stats)


def _set_state(problem: cp.Problem, state: tuple[list[Any], tuple[Any, ...]]) -> None:
    for leaf, value in zip(_leaves(problem), state[0], strict=True):
        leaf._value = value
    problem._status, problem._value, problem._solver_stats = state[1]


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_equal, a, b))
    if isinstance(a, cp.Expression) or isinstance(b, cp.Expression):
        return type(a) is type(b) is cp.Constant and _equal(a.value, b.value)
    return a is b or (not sparse.issparse(a) and not sparse.issparse(b) and np.array_equal(a, b))


def same_but_for_parameters(first: cp.Problem, second: cp.Problem) -> bool:
    """Whether two problems are one declaration, with at most other parameter values."""
    places = [{id(leaf): place for place, leaf in enumerate(_leaves(problem))} for problem in (first, second)]

    def same(a: Any, b: Any) -> bool:
        if type(a) is not type(b) or len(a.args) != len(b.args):
            return False
        if isinstance(a, cp.Constant):
            return _equal(a, b)
        if isinstance(a, cp.Variable | cp.Parameter):
            declared = [[leaf.shape, *leaf.attributes.values()] for leaf in (a, b)]
            return places[0][id(a)] == places[1][id(b)] and _equal(*declared)
        # A constraint's data ends with its id.
        data = [node.get_data()[:-1] if isinstance(node, cp.Constraint) else node.get_data() for node in (a, b)]
        return _equal(*data) and all(map(same, a.args, b.args))

    nodes = [[problem.objective, *problem.constraints] for problem in (first, second)]
    return len(nodes[0]) == len(nodes[1]) and all(map(same, *nodes))


@contextmanager
def standing_in(compiled: cp.Problem, problem: cp.Problem) -> Iterator[None]:
    """Lend a compiled problem to its twin: the twin gets the results, and the lender keeps its own."""
    own = _state(compiled)
    _set_state(compiled, _state(problem))
    try:
        yield
    finally:
        results = _state(compiled)
        _set_state(compiled, own)
        _set_state(problem, results)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, cp.Problem):
            # Solvers' workspaces cannot be pickled, and a compiled problem is large.
            state = {**vars(obj), "_solver_cache": {}, "_cache": Cache(), "_solution": None, "_solver_stats": None}
            return object.__new__, (type(obj),), state
        if isinstance(obj, np.ufunc) and obj is vars(special).get(name := obj.__name__):
            # These do not know their module, so pickle may look for them in the user's script.
            return getattr, (special, name)
        return super().reducer_override(obj)


def dumps(value: object) -> bytes:
    """Pickle something that holds solved problems and users' lambdas."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump((lin_utils.ID_COUNTER.count, value))
    return buffer.getvalue()


def loads(payload: bytes) -> Any:
    """The reverse of `dumps`."""
    count, value = pickle.loads(payload)
    # CVXPY tells variables apart by a counter, which must not hand out the newcomers' ids again.
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, count)
    return value
