"""Effects and their standard errors. This code uses a method's `Weighting`, and never asks which method made it.

An effect starts as a `Question`, which `effects.py` answers with one of the `estimators.py`. Regressions, totals,
quantiles and `survival/` have their own files. Each is a statistic (`statistic.py`), which `uncertainty.py` turns into
Estimates. Those keep their `sources.py` of error, by which `combining.py` makes further ones.
"""

from balancing.estimation.adjustment import Needs
from balancing.estimation.combining import combine
from balancing.estimation.effects import answer_one
from balancing.estimation.estimate import Estimate
from balancing.estimation.fieller import effect_per
from balancing.estimation.pooling import pool
from balancing.estimation.quantiles import quantile_of
from balancing.estimation.question import Question, effect_question, main_question, mean_question
from balancing.estimation.regression import SPLINE_DF, curve_table, regress
from balancing.estimation.replicate_weights import ReplicateWeights
from balancing.estimation.sensitivity import GAMMAS, sensitivity_table
from balancing.estimation.settings import DRAWS, FOLDS, InferenceSettings, MeanOptions, Options
from balancing.estimation.statistic import ArmMean, Values
from balancing.estimation.subgroups import effects_table, in_domain
from balancing.estimation.survival import Survival, SurvivalBySubgroup, cohort_of, cox_regression
from balancing.estimation.totals import check_population, population_weights, total_of
from balancing.estimation.uncertainty import Inference

__all__ = [
    "DRAWS",
    "FOLDS",
    "GAMMAS",
    "SPLINE_DF",
    "ArmMean",
    "Estimate",
    "Inference",
    "InferenceSettings",
    "MeanOptions",
    "Needs",
    "Options",
    "Question",
    "ReplicateWeights",
    "Survival",
    "SurvivalBySubgroup",
    "Values",
    "answer_one",
    "check_population",
    "cohort_of",
    "combine",
    "cox_regression",
    "curve_table",
    "effect_per",
    "effect_question",
    "effects_table",
    "in_domain",
    "main_question",
    "mean_question",
    "pool",
    "population_weights",
    "quantile_of",
    "regress",
    "sensitivity_table",
    "total_of",
]
