"""CVXPY's rules of convexity: the term of a problem that breaks them, and the bounds that its atoms imply."""

import re
from collections.abc import Mapping
from typing import Literal

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.quad_form import QuadForm
from scipy.linalg.lapack import dpotrf

from balancing.errors import DataError
from balancing.solving.tracing import nodes
from balancing.support.arrays import Array
from balancing.support.internals import own_domain, set_definiteness, with_args

Curvature = Literal["convex", "concave", "affine"]
OPPOSITE: dict[Curvature, Curvature] = {"convex": "concave", "concave": "convex", "affine": "affine"}
ADVICE = "Minimise a convex expression, and write constraints as convex <= concave, or affine == affine."
LONGEST = 160
ROUND_OFF = 1e-10  # of a matrix's largest entry. An eigenvalue may be so far below 0
SPELLINGS = {"PnormApprox": "norm", "PowerApprox": "power", "QuadForm": "quad_form", "Sum": "sum", ", None, False": ""}


def check_convex(problem: cp.Problem) -> None:
    """Raise a DataError that quotes the first term at fault, if there is one."""
    forms = (node for node in nodes(problem.objective, *problem.constraints) if type(node) is QuadForm)
    for _, matrix in (form.args for form in forms):
        if type(matrix) is cp.Constant and isinstance(matrix.value, np.ndarray) and matrix.is_real():
            # CVXPY's own test is iterative. On a kernel matrix it is slow, and may not converge.
            set_definiteness(matrix, _is_semidefinite(matrix.value), _is_semidefinite(-matrix.value))
    if not problem.objective.is_dcp():
        wanted: Curvature = "convex" if isinstance(problem.objective, cp.Minimize) else "concave"
        raise _refusal("The objective", [(problem.objective.expr, wanted)])
    for index, constraint in enumerate(problem.constraints):
        if not constraint.is_dcp():
            sides: list[Curvature] = ["affine"] * len(constraint.args)
            if isinstance(constraint, cp.constraints.Inequality):
                sides = ["convex", "concave"]
            name = f"The constraint {constraint.label or f'number {index + 1}'}"
            raise _refusal(name, list(zip(constraint.args, sides, strict=True)))


def implied_constraints(problem: cp.Problem) -> list[cp.Constraint]:
    """What the objective's domain asks of the variables, as entr(30 - w) asks for w <= 30."""
    limited = [node for node in nodes(problem.objective.expr) if not isinstance(node, Power) or needs_positive(node)]
    return [each for node in limited for each in own_domain(node) if each.variables() and each.is_dcp()]


def needs_positive(power: Power) -> bool:
    """Whether a power's argument must not be negative. CVXPY's `domain` also says so of 4.0, and its solvers do not."""
    p = float(power.p_used)
    if p in (0, 1):
        return False
    # The approximate atom takes any argument for p = 2, 4, 8, …, and the exact one for p = 2, 4, 6, ….
    return not (p > 1 and p % 2 == 0 and (not isinstance(power, PowerApprox) or int(p).bit_count() == 1))


def _is_semidefinite(matrix: Array) -> bool:
    shift = ROUND_OFF * np.abs(matrix).max()
    return not shift or dpotrf(matrix + shift * np.eye(len(matrix)))[1] == 0


def _refusal(name: str, parts: list[tuple[cp.Expression, Curvature]]) -> DataError:
    detail = ""
    faulty = [(part, wanted) for part, wanted in parts if not _is(part, wanted)]
    if faulty:
        term, wanted = _culprit(*faulty[0])
        has = "is convex" if term.is_convex() else "is concave" if term.is_concave() else "has no known curvature"
        detail = f": the term {quoted(term)} {has}, and must be {wanted} where it stands"
    return DataError(f"{name} is not convex by CVXPY's rules (DCP){detail}. {ADVICE}")


def _is(expr: cp.Expression, wanted: Curvature) -> bool:
    return bool(getattr(expr, f"is_{wanted}")())


def _culprit(expr: cp.Expression, wanted: Curvature) -> tuple[cp.Expression, Curvature]:
    """The smallest part of an expression that shows the fault, and the curvature that it should have."""
    is_linear = expr.is_atom_convex() and expr.is_atom_concave()
    for index, arg in enumerate(expr.args):
        is_monotone = expr.is_incr(index) or expr.is_decr(index)
        needed = wanted if expr.is_incr(index) else OPPOSITE[wanted] if is_monotone else "affine"
        if not arg.is_dcp() or (is_linear and is_monotone and not _is(arg, needed)):
            return _culprit(arg, needed)
    return expr, wanted


def quoted(expr: cp.Expression, names: Mapping[int, cp.Parameter] | None = None) -> str:
    """An expression or a constraint nearly as it was typed. `names` has stand-ins for some of its parts, by id."""
    text = re.sub(r"\[[\d\s,.]{30,}\]", "[rows]", str(_abridged(expr, names or {})))
    for printed, typed in SPELLINGS.items():
        text = text.replace(printed, typed)
    return text if len(text) <= LONGEST else f"{text[:LONGEST]}…"


def _abridged(expr: cp.Expression, names: Mapping[int, cp.Parameter]) -> cp.Expression:
    """The same expression for printing, with each array of numbers replaced by its shape."""
    if id(expr) in names:
        return names[id(expr)]
    if isinstance(expr, cp.Constant) and expr.size > 1:
        return cp.Parameter(expr.shape, name=f"array[{', '.join(map(str, expr.shape))}]")
    if not expr.args:
        return expr
    return with_args(expr, [_abridged(arg.args[0] if type(arg) is Promote else arg, names) for arg in expr.args])
