"""Everything that touches CVXPY's private state: shared constants, results, copies and pickles.

A test checks that each private name here still exists, since writing to one that has gone would raise nothing.
"""

import io
import pickle
import sys
from typing import Any

import cloudpickle
import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from scipy import sparse, special

from balancing.support.arrays import Array, Lean, frozen, is_frozen, padded
from balancing.support.bases import are_same
from balancing.support.memory import totals
from balancing.support.rows import gather, map_rows

Node = cp.Expression | cp.Constraint | cp.Minimize | cp.Maximize
_BLANK = cp.Constant(0.0)
# Atoms that `evaluated` works out itself. For any other, CVXPY first converts the arguments to NumPy arrays.
IN_NUMPY = (
    AddExpression,
    DivExpression,
    MulExpression,
    NegExpression,
    Promote,
    Sum,
    index,
    cp.multiply,
    cp.quad_over_lin,
)


def as_constant(constant: cp.Constant, shape: tuple[int, ...]) -> None:
    """Initialise a constant of this shape and of unknown sign, without the value that CVXPY would copy and scan."""
    vars(constant).update(vars(_BLANK), _shape=shape, _value=None, _imag=False, _nonneg=False, _nonpos=False)


def is_called_by_cvxpy() -> bool:
    """Whether the function that asks was itself called from CVXPY's code."""
    return str(sys._getframe(2).f_globals.get("__name__")).startswith("cvxpy.")


class LeanConstant(cp.Constant):
    """A coded matrix in a problem. Our solver reads `matrix`; whoever asks for `value` gets the dense one."""

    def __init__(self, matrix: Lean):
        as_constant(self, matrix.shape)
        self.matrix = matrix
        self._value: Array | None = None

    @property
    def value(self) -> Any:
        if self._value is None:
            self._value = frozen(self.matrix.toarray())
        return self._value

    def _value_impl(self) -> Lean:
        return self.matrix

    def is_complex(self) -> bool:
        return False

    def is_pos(self) -> bool:
        return False

    def name(self) -> str:
        return repr(self.matrix)


def value_of(expr: Any) -> Any:
    """An expression's value, with a coded matrix left as it is."""
    return expr.matrix if type(expr) is LeanConstant else expr.value


def given_name(leaf: cp.Expression) -> str | None:
    """The `name=` of a variable, parameter or constant. Without one, a constant's `name()` would print its values."""
    return getattr(leaf, "_name", None)


def geo_mean_weights(atom: Any) -> Array:
    """The weight of each entry in `cp.geo_mean`. Its own `p` leaves out those that are 0."""
    kept = getattr(atom, "_keep", np.ones(len(atom.p), dtype=bool))
    return padded(np.array(atom.p, dtype=float), np.flatnonzero(kept), len(kept))


def own_domain(expr: Any) -> list[cp.Constraint]:
    """What an atom asks of its arguments, without what they ask of theirs."""
    return expr._domain() if isinstance(expr, Atom) else expr.domain


def set_definiteness(constant: cp.Constant, is_psd: bool, is_nsd: bool) -> None:
    """Tell CVXPY whether a matrix is positive or negative semidefinite, so that it does not test for itself."""
    constant._psd_test, constant._nsd_test = is_psd, is_nsd


def shared(operand: Any) -> Any:
    """A constant on the memory of one of our own matrices.

    CVXPY copies an array and scans it for imaginary parts, which at a million rows costs more than the solve.
    """
    if isinstance(operand, Lean) and not isinstance(operand, cp.Constant):
        return LeanConstant(operand)
    if not (isinstance(operand, np.ndarray) and operand.ndim == 2 and operand.size and is_frozen(operand)):
        return operand
    constant = cp.Constant(operand.data)
    constant._imag = False
    return constant


class LeanVariable(cp.Variable):
    """A `cp.Variable` whose product with one of the library's matrices does not copy the matrix."""

    def __matmul__(self, other: Any) -> cp.Expression:
        return super().__matmul__(shared(other))

    def __rmatmul__(self, other: Any) -> cp.Expression:
        return super().__rmatmul__(shared(other))


class WithoutInferredBounds(cp.Problem):
    """A problem whose helper variables get no bounds from CVXPY's interval arithmetic.

    That takes 0 × ∞ in `w @ X` for NaN, and then for 0, so HiGHS would be told that every gap is 0.
    """

    def _construct_chain(self, *args: Any, **options: Any) -> Any:
        chain = super()._construct_chain(*args, **options)
        chain.solver_context.solver_supports_bounds = False
        return chain


def store(leaf: cp.Variable | cp.Parameter, value: np.ndarray) -> None:
    """Set a value without CVXPY's projection and check, which copy it several times."""
    leaf.save_value(value)


def write_back(problem: cp.Problem, status: str, values: list[Array], duals: list[Any], stats: SolverStats) -> None:
    """Leave a problem as if CVXPY had solved it, with a value for each variable and a dual for each constraint."""
    primal = {variable.id: value for variable, value in zip(problem.variables(), values, strict=True)}
    known = {each.id: dual for each, dual in zip(problem.constraints, duals, strict=True) if dual is not None}
    for leaf in problem.variables():
        leaf.save_value(primal[leaf.id])
    for constraint in problem.constraints:
        if constraint.id in known:
            constraint.save_dual_value(known[constraint.id])
    problem._status, problem._value = status, np.asarray(evaluated(problem.objective.expr)).flat[0]
    problem._solution, problem._solver_stats = Solution(status, problem.value, primal, known, {}), stats


def evaluated(expr: cp.Expression) -> Any:
    """`expr.value`, worked out on the rows where they are. It is None if a variable or a parameter has no value."""
    kind = type(expr)
    is_by_row = isinstance(expr, Elementwise) or (kind is cp.log_sum_exp and expr.axis == 1)
    if not (is_by_row or kind in IN_NUMPY):
        return expr._value_impl()
    values = [evaluated(arg) for arg in expr.args]
    if any(each is None for each in values):
        return None
    if kind is Promote:
        return np.broadcast_to(np.reshape(values[0], ()), expr.shape)
    if kind is MulExpression and [arg.ndim for arg in expr.args] == [1, 2]:
        return totals(*values)  # which the solver may know already
    if kind is cp.quad_over_lin and expr.size == 1 and not sparse.issparse(values[0]):
        return np.square(values[0]).sum() / values[1]
    if kind in (cp.entr, cp.rel_entr) and expr.size > 1000:
        return map_rows(_entropy, *values)
    if is_by_row and all(np.shape(each) in ((), np.shape(values[0])) for each in values):
        return map_rows(_numeric, *values, atom=with_args(expr, []))
    return expr.numeric(values)


def _numeric(*values: Any, atom: Atom) -> Any:
    return atom.numeric(list(values))


def _entropy(x: Array, base: Array | None = None) -> Array:
    """`entr`, or with a base `rel_entr`. NumPy's logarithm is the faster, where nothing is near 0."""
    if np.min(x) > 1e-150 and (base is None or np.min(base) > 1e-150):
        return -x * np.log(x) if base is None else x * np.log(x / base)
    return special.entr(x) if base is None else special.rel_entr(x, base)


def gather_constants(problem: cp.Problem, what: str) -> None:
    """Raise unless all of a problem's data is in this process, as `what` needs it to be."""
    for constant in problem.constants():
        gather(value_of(constant), what)


def share_result(solved: cp.Problem, problem: cp.Problem) -> None:
    """Show a solved problem's status and value on one that has the same objective and fewer constraints."""
    problem._status, problem._value = solved.status, solved.value


def _attributes(node: Any) -> dict[str, Any]:
    """A node's attributes, without what CVXPY has cached there."""
    items = vars(node).copy().items()
    return {name: value for name, value in items if not (name.endswith("__cache__") or name.startswith("_lazy"))}


def with_args(expr: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """An atom on other arguments, for printing. CVXPY's own copy would check them."""
    new = object.__new__(type(expr))
    vars(new).update(_attributes(expr), args=args)
    return new


def copy_of(problem: cp.Problem) -> cp.Problem:
    """The same declaration, with its own variables, parameters and arrays."""
    copies: dict[int, Any] = {}

    def copy(item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(copy, item))
        if type(item) is dict:
            return {key: copy(value) for key, value in item.items()}
        if isinstance(item, np.ndarray) or sparse.issparse(item):
            return item if isinstance(item, np.ndarray) and is_frozen(item) else item.copy()
        if not isinstance(item, Node):
            return item
        if id(item) not in copies:
            # A CallbackParam becomes a plain parameter, which takes each problem's value in turn.
            copies[id(item)] = new = object.__new__(cp.Parameter if isinstance(item, cp.Parameter) else type(item))
            vars(new).update(copy(_attributes(item)))
        return copies[id(item)]

    return cp.Problem(copy(problem.objective), copy(problem.constraints))


def same_but_for_parameters(first: cp.Problem, second: cp.Problem) -> bool:
    """Whether two problems are surely one declaration. Any attribute that cannot be compared says no."""
    leaves = [[*problem.parameters(), *problem.variables()] for problem in (first, second)]
    indices = [{id(leaf): number for number, leaf in enumerate(each)} for each in leaves]

    def declared(node: Any, side: int) -> Any:
        if isinstance(node, cp.Constant):
            return [value_of(node)]
        if isinstance(node, Leaf):
            # A parameter inside an atom such as `perspective` has no index: its value is compiled in.
            return [isinstance(node, cp.Parameter), indices[side].get(id(node), object()), node.shape, node.attributes]
        ignored = ("id", "constr_id", "dual_variables", "_expr", "_label")
        return [type(node), {name: value for name, value in _attributes(node).items() if name not in ignored}]

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, Lean) or sparse.issparse(a):
            return are_same(a, b)
        if isinstance(a, Node) and isinstance(b, Node):
            return same(declared(a, 0), declared(b, 1))
        if a is b or type(a) is not type(b):
            return a is b
        if isinstance(a, dict):
            return list(a) == list(b) and all(map(same, a.values(), b.values()))
        if isinstance(a, list | tuple):
            return len(a) == len(b) and all(map(same, a, b))
        return bool(np.array_equal(a, b))

    return same([first.objective, first.constraints], [second.objective, second.constraints])


class _Pickler(cloudpickle.Pickler):
    noted: list[Any]  # what `loads` has to mend

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Node) or (isinstance(obj, np.ndarray) and is_frozen(obj)):
            self.noted.append(obj)
        if isinstance(obj, cp.Problem):
            # A new problem, since solvers' workspaces cannot be pickled and a compiled problem is large.
            return cp.Problem, (obj.objective, obj.constraints), {"_status": obj.status, "_value": obj.value}
        if isinstance(obj, Node):
            return object.__new__, (type(obj),), _attributes(obj)
        if isinstance(obj, np.ufunc) and obj is vars(special).get(obj.__name__):
            # These do not know their module, so pickle may look for them in the user's script.
            return getattr, (special, obj.__name__)
        return super().reducer_override(obj)


class Portable:
    """Lets `pickle` take an object that holds solved problems and users' lambdas."""

    def __getstate__(self) -> bytes:
        return dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(loads(state))


def dumps(value: object) -> bytes:
    """Pickle something that holds solved problems and users' lambdas."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    pickler.noted = []
    pickler.dump((value, pickler.noted))  # the list is full by the time that its turn comes
    return buffer.getvalue()


def loads(payload: bytes) -> Any:
    """The reverse of `dumps`."""
    value, noted = pickle.loads(payload)
    for each in noted:
        if isinstance(each, np.ndarray):
            frozen(each)
        elif hasattr(each, "id"):
            each.id = cp.Variable().id  # CVXPY tells variables apart by a number, which may be in use here
    return value
