"""Run a user's method or constraint, and explain any exception that their code raises."""

import re
import traceback
from collections.abc import Callable, Iterable
from typing import Any

from balancing.errors import BalancingError, DataError
from balancing.modelling.arm import Arm


def call(function: Callable[[Any], Any], argument: Any, what: str, arms: Iterable[Arm]) -> Any:
    """Return `function(argument)`. An exception in a user's code becomes a DataError that says where it arose.

    In that message, `what` names the function, and `arms` are the arms that it was working on.
    """
    try:
        return function(argument)
    except (BalancingError, Warning, MemoryError):
        raise
    except Exception as error:
        if not is_users(function):
            raise
        raise DataError(_message(error, what, list(arms))) from error


def is_users(code: Any) -> bool:
    """Whether a method, a constraint or a function was written outside the library."""
    return not str(getattr(getattr(code, "function", code), "__module__", "")).startswith("balancing.")


def _message(error: Exception, what: str, arms: list[Arm]) -> str:
    """The hints read the text of Python's, NumPy's and CVXPY's errors, which have no finer types."""
    labels = " and ".join(repr(arm.label) for arm in arms)
    message = f"Your {what} raised {type(error).__name__} on arm {labels}: {str(error).rstrip('.')}."
    frames = traceback.extract_tb(error.__traceback__)[1:]  # the first is `call`'s own
    line = frames[0].line if frames else None
    if line:
        message += f" The line is: {line}"
        if "@" in line and any("pandas" in frame.filename for frame in frames):
            message += "\nOn the left of @, a Series or a DataFrame needs .to_numpy()."
    elif isinstance(error, TypeError) and re.search(r"missing \d+ required", str(error)):
        message += " Give each option a default, or set it with functools.partial."
    if re.search("dimension|shape|broadcast|scalar", str(error), re.IGNORECASE):
        shapes = (
            f"in arm {arm.label!r}, arm.w has the shape {arm.w.shape}, arm.X {arm.lean_X.shape} and arm.target "
            f"{arm.target.shape}"
            for arm in arms
        )
        message += f"\nCheck the shapes: {'; '.join(shapes)}."
    return message
