"""The parts that a method is written with. The built-in methods use only these names, the errors and `problems`."""

from balancing.data import Study, Target
from balancing.data.polynomial import polynomial
from balancing.errors import counted, warn
from balancing.modelling.arm import Arm
from balancing.modelling.influence.sandwich import Sandwich
from balancing.modelling.method import Method
from balancing.modelling.task import Task
from balancing.modelling.tolerance import checked_tolerance
from balancing.modelling.tolerant import Tolerant
from balancing.modelling.toolkit.crossfit import Learner
from balancing.modelling.toolkit.factor import Factor
from balancing.modelling.toolkit.kernel import (
    Kernel,
    check_smooth,
    default_rank,
    energy_factor,
    kernel_factor,
    left_out,
    neighbourhood,
    smooth_rank,
    split_factor,
)
from balancing.modelling.toolkit.lasso import cross_validated_penalty, fold_numbers, screen
from balancing.modelling.toolkit.propensity.learned import inverse_learned
from balancing.modelling.toolkit.propensity.logit import Logit, fit_logit
from balancing.modelling.toolkit.propensity.multinomial import inverse_multinomial
from balancing.modelling.toolkit.propensity.multinomial_balance import balanced_multinomial
from balancing.modelling.toolkit.propensity.overlap import check_overlap
from balancing.modelling.toolkit.propensity.stages import in_stages
from balancing.modelling.toolkit.propensity.weights import inverse_probability
from balancing.modelling.toolkit.selection import double_selection
from balancing.modelling.weighting import Estimated, OutcomeModel, Weighting, by_arm, regression_predictions
from balancing.support.arrays import gram
from balancing.support.internals import LeanVariable
from balancing.support.options import check_choice, check_count, check_number
from balancing.support.symmetric import solve_symmetric, whitener

__all__ = [
    "Arm",
    "Estimated",
    "Factor",
    "Kernel",
    "LeanVariable",
    "Learner",
    "Logit",
    "Method",
    "OutcomeModel",
    "Sandwich",
    "Study",
    "Target",
    "Task",
    "Tolerant",
    "Weighting",
    "balanced_multinomial",
    "by_arm",
    "check_choice",
    "check_count",
    "check_number",
    "check_overlap",
    "check_smooth",
    "checked_tolerance",
    "counted",
    "cross_validated_penalty",
    "default_rank",
    "double_selection",
    "energy_factor",
    "fit_logit",
    "fold_numbers",
    "gram",
    "in_stages",
    "inverse_learned",
    "inverse_multinomial",
    "inverse_probability",
    "kernel_factor",
    "left_out",
    "neighbourhood",
    "polynomial",
    "regression_predictions",
    "screen",
    "smooth_rank",
    "solve_symmetric",
    "split_factor",
    "warn",
    "whitener",
]
