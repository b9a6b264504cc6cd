"""A learner for `outcome_model=`. Importing this module imports scikit-learn, so `import balancing` leaves it out."""

from balancing.learners.stepwise import Stepwise

__all__ = ["Stepwise"]
