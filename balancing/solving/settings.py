"""The settings at which CVXPY's solvers give right answers on these problems."""

from collections.abc import Mapping
from typing import Any

# The "reduced" and "inacc" tolerances decide when an interior-point solver that has stalled says
# "inaccurate". At these values such an answer is still good.
INTERIOR_POINT = ("CLARABEL", "ECOS")
_CLARABEL = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7),
    "max_iter": 400,
}
_ECOS = {**dict.fromkeys(("abstol_inacc", "reltol_inacc", "feastol_inacc"), 1e-6), "max_iters": 400}
_OSQP = {**dict.fromkeys(("eps_rel", "eps_prim_inf", "eps_dual_inf"), 1e-9), "eps_abs": 1e-8, "polishing": True}

# A solver's later settings are tried when its earlier ones stall.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [_CLARABEL, {**_CLARABEL, "max_step_fraction": 0.8, "equilibrate_enable": False}],
    "ECOS": [{**_ECOS, **dict.fromkeys(("abstol", "reltol", "feastol"), tolerance)} for tolerance in (1e-10, 1e-8)],
    "OSQP": [
        # With its own scaling off, OSQP gets ours, at which one step size suits weighting problems.
        # At the default sigma, round-off in its linear solves stalls it at 1e-5.
        {**_OSQP, "scaling": 0, "adaptive_rho": 0, "rho": 70, "sigma": 0.1, "max_iter": 12_000},
        {**_OSQP, "max_iter": 20_000},
    ],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 10_000}],
}

# A regression's gradient is about the root of the duality gap. Shorter steps keep Clarabel from stalling first.
FOR_REGRESSIONS = {"CLARABEL": [{**_CLARABEL, "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "max_step_fraction": 0.8}]}

# Without these, a user's spelling would stand beside ours, and the solver would choose between them.
ALIASES = {"max_iter": "max_iters", "max_iters": "max_iter", "polish": "polishing"}


def settings_of(solver: str, options: Mapping[str, Any], constrained: bool) -> list[dict[str, Any]]:
    """Our settings, under the user's."""
    found = []
    first = [] if constrained else FOR_REGRESSIONS.get(solver, [])
    for ours in first + SETTINGS.get(solver, [{}]):
        renamed = {ALIASES[name] if ALIASES.get(name) in ours else name: value for name, value in options.items()}
        found.append({**ours, **renamed})
    # A cap on the iterations would mean nothing if each setting had its own.
    return found[:1] if {"max_iter", "max_iters", "time_limit"} & set(options) else found
