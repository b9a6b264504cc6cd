"""The mathematics of covariate balancing: arrays in, an unsolved ``cp.Problem`` out.

Weights ``w`` have mean 1, and ``p = w / n`` sums to 1. Base weights have mean 1 too, and
``q = base / n``. Standardise ``X`` first: solvers need it. Where an argument is a ``cp.Parameter``
the problem is DPP, so a new value compiles nothing again.
"""

from problems.calibration import calibration
from problems.cbps import cbps_ate, cbps_att
from problems.d2vd import d2vd_adjustment, d2vd_effect
from problems.dcb import dcb_balance, dcb_confounders, dcb_weights
from problems.direct import direct_balancing, residual_balancing
from problems.energy import energy_balancing
from problems.entropy import entropy_balancing
from problems.kernel import kernel_balancing, three_way_kernel_balancing, two_way_kernel_balancing
from problems.pieces import dispersion, imbalance, moment_balance, simplex
from problems.regression import elastic_net, logistic_regression, multinomial_regression
from problems.sensitivity import sensitivity_bound
from problems.stable import stable_weights
from problems.synthetic import synthetic_control, synthetic_did
from problems.tilting import inverse_probability_tilting

__all__ = [
    "calibration",
    "cbps_ate",
    "cbps_att",
    "d2vd_adjustment",
    "d2vd_effect",
    "dcb_balance",
    "dcb_confounders",
    "dcb_weights",
    "direct_balancing",
    "dispersion",
    "elastic_net",
    "energy_balancing",
    "entropy_balancing",
    "imbalance",
    "inverse_probability_tilting",
    "kernel_balancing",
    "logistic_regression",
    "moment_balance",
    "multinomial_regression",
    "residual_balancing",
    "sensitivity_bound",
    "simplex",
    "stable_weights",
    "synthetic_control",
    "synthetic_did",
    "three_way_kernel_balancing",
    "two_way_kernel_balancing",
]
