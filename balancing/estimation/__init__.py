"""Effects and their standard errors, in NumPy. Knows what a method hands on, never which method it is."""

from balancing.estimation.effects import answer
from balancing.estimation.estimate import Estimate
from balancing.estimation.question import Question, effect_question, main_question, mean_question
from balancing.estimation.settings import DRAWS, FOLDS, Settings
from balancing.estimation.uncertainty import Inference

__all__ = [
    "DRAWS",
    "FOLDS",
    "Estimate",
    "Inference",
    "Question",
    "Settings",
    "answer",
    "effect_question",
    "main_question",
    "mean_question",
]
