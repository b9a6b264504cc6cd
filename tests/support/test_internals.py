"""CVXPY's private names that we write to. Writing to one that has gone would raise nothing."""

import ast
import inspect

import cvxpy as cp
import numpy as np

from balancing.support import internals


def solved():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(x - 1))), [x >= 0])
    problem.solve(solver="HIGHS")
    return problem


def test_every_attribute_that_we_set_is_one_that_cvxpy_has():
    problem = solved()
    owners = {"constant": cp.Constant(np.eye(2)), "problem": problem, "solution": problem.solution}
    owners |= {"each": problem.variables()[0], "chain.solver_context": problem.solver_context}
    owners["self"] = cp.Constant(0.0)
    vars(owners["self"]).update(matrix=None)  # the one attribute of a LeanConstant that is ours
    nodes = ast.walk(ast.parse(inspect.getsource(internals)))
    written = [node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    theirs = [(owner, node.attr) for node in written if (owner := ast.unparse(node.value)) != "pickler"]
    assert len(theirs) >= 5
    for owner, name in theirs:
        assert name in vars(owners[owner]), f"{owner}.{name}"


def test_the_method_that_we_override_is_called():
    problem = solved()
    assert problem.solver_context.solver_supports_bounds
    ours = internals.WithoutInferredBounds(problem.objective, problem.constraints)
    assert not ours.get_problem_data("HIGHS")[1].solver_context.solver_supports_bounds


def test_a_pickle_restores_what_cvxpy_reads():
    problem = solved()
    copy = internals.loads(internals.dumps(problem))
    assert (copy.status, copy.value) == (problem.status, problem.value)
    assert copy.constraints[0].id != problem.constraints[0].id


def test_a_copy_has_none_of_cvxpys_caches():
    x, p = cp.Variable(2), cp.Parameter(2, value=np.ones(2))
    fresh, used = (cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= 0]) for _ in range(2))
    before = [set(vars(node)) for node in (p, x, used.objective.expr, used.constraints[0])]
    used.solve(solver="CLARABEL")
    for names, node in zip(before, (p, x, used.objective.expr, used.constraints[0]), strict=True):
        assert set(internals._attributes(node)) <= names
    assert internals.same_but_for_parameters(used, fresh)
