"""How a design takes over a step of the engine.

Each step is written for the common case: arms whose target is among their own rows. A design that needs it done
differently gives its `Study`, or its `Target`, a method of the same name. So no step asks which design it has.
"""

from collections.abc import Callable
from functools import wraps
from inspect import unwrap
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def overridable(step: Function) -> Function:
    """Mark a function whose first argument is a study.

    `step(study, ...)` then runs `study.step(...)` if there is such a method, or else `study.target.step(study, ...)`,
    or else its own body.
    """

    @wraps(step)
    def chosen(study: Any, *arguments: Any, **options: Any) -> Any:
        if hasattr(study, step.__name__):
            return getattr(study, step.__name__)(*arguments, **options)
        return getattr(study.target, step.__name__, step)(study, *arguments, **options)

    return cast(Function, chosen)


def usual(step: Function) -> Function:
    """An overridable step's own body, for a design that builds on it."""
    return cast(Function, unwrap(step))
