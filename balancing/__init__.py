"""Covariate balancing weights, each method declared as a CVXPY problem."""

from balancing.support import shadowing as _shadowing  # noqa: F401  (must run before anything imports `problems`)

# isort: split
from balancing import datasets, plots
from balancing.api import balance, balance_over_time, formulation, reweight, solve
from balancing.errors import BalanceWarning, BalancingError, DataError, InfeasibleError, SolveError
from balancing.estimation import Estimate, combine, pool
from balancing.fit import Fit
from balancing.methods import (
    ARB,
    CBPS,
    D2VD,
    DCB,
    IPW,
    KDB,
    NAWT,
    Calibration,
    Direct,
    Energy,
    Entropy,
    Stable,
    Tilting,
)
from balancing.methods.given import Given
from balancing.modelling import Arm, Method
from balancing.modelling.constraints import Bounds, MaxKernelDistance, MaxWeight, MinESS
from balancing.panels import PanelFit, SyntheticFit, balance_panel, synthetic_control, synthetic_did
from balancing.rules import load
from balancing.solving import alternate
from balancing.workflows import compare, match, rank_features, tune

__version__ = "0.1.0"

__all__ = [
    "ARB",
    "CBPS",
    "D2VD",
    "DCB",
    "IPW",
    "KDB",
    "NAWT",
    "Arm",
    "BalanceWarning",
    "BalancingError",
    "Bounds",
    "Calibration",
    "DataError",
    "Direct",
    "Energy",
    "Entropy",
    "Estimate",
    "Fit",
    "Given",
    "InfeasibleError",
    "MaxKernelDistance",
    "MaxWeight",
    "Method",
    "MinESS",
    "PanelFit",
    "SolveError",
    "Stable",
    "SyntheticFit",
    "Tilting",
    "alternate",
    "balance",
    "balance_over_time",
    "balance_panel",
    "combine",
    "compare",
    "datasets",
    "formulation",
    "load",
    "match",
    "plots",
    "pool",
    "rank_features",
    "reweight",
    "solve",
    "synthetic_control",
    "synthetic_did",
    "tune",
]
