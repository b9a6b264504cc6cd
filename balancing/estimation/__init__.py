"""Effects and their standard errors, in NumPy. Knows what a method hands on, never which method it is."""

from balancing.estimation.estimate import Estimate
from balancing.estimation.inference import DRAWS, FOLDS, Settings, answer
from balancing.estimation.question import Question, effect_question, main_question, mean_question

__all__ = [
    "DRAWS",
    "FOLDS",
    "Estimate",
    "Question",
    "Settings",
    "answer",
    "effect_question",
    "main_question",
    "mean_question",
]
