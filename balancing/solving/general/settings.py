"""The settings at which CVXPY's solvers give right answers on these problems."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import cvxpy as cp

# The "reduced" and "inacc" tolerances decide when an interior-point solver that has stalled says
# "inaccurate". At these values such an answer is still good.
INTERIOR_POINT = ("CLARABEL", "ECOS")
_CLARABEL = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7),
    "max_iter": 400,
}
_ECOS = {**dict.fromkeys(("abstol_inacc", "reltol_inacc", "feastol_inacc"), 1e-6), "max_iters": 400}
_SCS = {"eps_abs": 1e-9, "eps_rel": 1e-9}
_OSQP = {**dict.fromkeys(("eps_rel", "eps_prim_inf", "eps_dual_inf"), 1e-9), "eps_abs": 1e-8, "polishing": True}

# With its own scaling off, OSQP gets ours. At the default sigma, round-off in its linear solves stalls it at 1e-5.
_OSQP_SCALED = {**_OSQP, "scaling": 0, "rho": 70, "sigma": 0.1, "max_iter": 12_000}

# Our own setting: the objective is multiplied until a typical coefficient has this size. A mean's are only 1/n.
COST = "typical_cost"

# A solver's later settings are tried when its earlier ones stall.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [_CLARABEL, {**_CLARABEL, "max_step_fraction": 0.8, "equilibrate_enable": False}],
    "ECOS": [
        {**_ECOS, **dict.fromkeys(("abstol", "reltol", "feastol"), tolerance), COST: cost}
        for tolerance, cost in ((1e-10, None), (1e-10, 1), (1e-8, 100), (1e-8, 10), (1e-8, None))
    ],
    "HIGHS": [{"mip_feasibility_tolerance": 1e-7, COST: 1}],
    "OSQP": [
        # One step size suits problems in which many weights are at a bound. The others need it to adapt.
        {**_OSQP_SCALED, "adaptive_rho": 0, "max_iter": 2_500},
        {**_OSQP_SCALED, "adaptive_rho_interval": 500},
        {**_OSQP_SCALED, "adaptive_rho": 0},
        {**_OSQP, "max_iter": 20_000},
    ],
    "SCS": [{**_SCS, "max_iters": 10_000, COST: 1}],
}

# A regression's gradient is about the root of the duality gap. Shorter steps keep Clarabel from stalling first.
FOR_REGRESSIONS = {"CLARABEL": [{**_CLARABEL, "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "max_step_fraction": 0.8}]}

# An integer solver stops when no solution can be better by more than this, which is by default as much as 1e-3.
_GAP = 1e-9
FOR_INTEGERS: dict[str, dict[str, Any]] = {
    "HIGHS": {"mip_rel_gap": _GAP, "mip_abs_gap": _GAP},
    "SCIPY": {"scipy_options": {"method": "highs", "mip_rel_gap": _GAP}},
    "ECOS_BB": {"mi_rel_eps": _GAP, "mi_abs_eps": _GAP},
    "GUROBI": {"MIPGap": _GAP},
    "CPLEX": {"cplex_params": {"mip.tolerances.mipgap": _GAP, "mip.tolerances.absmipgap": _GAP}},
    "MOSEK": {"mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": _GAP}},
    "XPRESS": {"miprelstop": _GAP},
    "COPT": {"RelGap": _GAP, "AbsGap": _GAP},
}

# Two spellings of one option. The user's is changed to ours, or the solver would get both and choose between them.
ALIASES = {"max_iter": "max_iters", "max_iters": "max_iter", "polish": "polishing"}
TIME_LIMITS = {"OSQP": "time_limit", "SCS": "time_limit_secs"}


def settings_of(solver: str, options: Mapping[str, Any], problem: cp.Problem) -> list[dict[str, Any]]:
    """The settings to try in turn: each of ours, overridden by the user's options."""
    gaps = FOR_INTEGERS.get(solver, {}) if problem.is_mixed_integer() else {}
    found = []
    for ours in _ours(solver, problem):
        renamed = {ALIASES[name] if ALIASES.get(name) in ours else name: value for name, value in options.items()}
        found.append({**deepcopy(gaps), **ours, **renamed})
    # A cap on the iterations would mean nothing if each setting had its own.
    return found[:1] if {"max_iter", "max_iters", "time_limit"} & set(options) else found


def _ours(solver: str, problem: cp.Problem) -> list[dict[str, Any]]:
    size = sum(variable.size for variable in problem.variables())
    affordable = min(200_000, 40_000_000 // max(size, 1))  # steps of a first-order method
    if solver == "SCS":
        return [*SETTINGS[solver], {**_SCS, "max_iters": max(2_000, affordable)}]
    if solver == "HIGHS" and not problem.is_lp():
        # HiGHS adds 1e-7 to the curvatures, so the objective's scale matters. The limits are there because it needs
        # about two steps for each weight, each slower than the last, and can cycle.
        tries = ((100, 15.0), (None, 5.0), (1e4, 5.0))
        return [{COST: cost, "time_limit": seconds, "qp_iteration_limit": 6 * size + 1000} for cost, seconds in tries]
    if solver == "CLARABEL" and problem.is_lp():
        # Clarabel adds 1e-8 to the curvatures. Without any of its own, that would blur costs as small as 1/n.
        return [{**_CLARABEL, COST: 1}, *SETTINGS[solver]]
    if solver == "CLARABEL" and problem.is_qp() and problem.constraints:
        # One more step, which brings the weights that should be 0 about a hundred times nearer to it.
        return [{**_CLARABEL, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}, *SETTINGS[solver]]
    if solver == "OSQP" and problem.is_lp():
        # Without curvature OSQP needs a smaller step size and many more steps, which small problems can afford.
        steps = {"sigma": 1e-3, "rho": 1, "adaptive_rho": 0, "max_iter": max(5_000, affordable)}
        return [{**_OSQP_SCALED, **steps}, *SETTINGS[solver]]
    return ([] if problem.constraints else FOR_REGRESSIONS.get(solver, [])) + SETTINGS.get(solver, [{}])
