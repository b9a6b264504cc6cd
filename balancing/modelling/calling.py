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
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][1:]
        if frames and _is_ours(frames[0].f_globals):
            raise  # the function is ours, so the user is not to blame
        raise DataError(_message(error, what, list(arms))) from error


def _is_ours(namespace: dict[str, Any]) -> bool:
    return str(namespace.get("__name__")).startswith("balancing.")


def _message(error: Exception, what: str, arms: list[Arm]) -> str:
    labels = " and ".join(repr(arm.label) for arm in arms)
    message = f"Your {what} raised {type(error).__name__} on arm {labels}: {str(error).rstrip('.')}."
    if lines := [frame.line for frame in traceback.extract_tb(error.__traceback__)[1:2] if frame.line]:
        message += f" The line is: {lines[0]}"
    if isinstance(error, TypeError) and re.search(r"missing \d+ required", str(error)) and not lines:
        message += " Give each option a default, or set it with functools.partial."
    if "@" in "".join(lines) and any("pandas" in frame.filename for frame in traceback.extract_tb(error.__traceback__)):
        message += "\nOn the left of @, a Series or a DataFrame needs .to_numpy()."
    if re.search("dimension|shape|broadcast|scalar", str(error), re.IGNORECASE):
        shapes = (
            f"in arm {arm.label!r}, arm.w has the shape {arm.w.shape}, arm.X {arm.lean_X.shape} and arm.target "
            f"{arm.target.shape}"
            for arm in arms
        )
        message += f"\nCheck the shapes: {'; '.join(shapes)}."
    return message
