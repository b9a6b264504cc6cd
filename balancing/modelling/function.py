"""A user's function `arm -> cp.Problem`, as a method."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, replace
from typing import Any, Self, TypeAlias

import cvxpy as cp

from balancing.errors import DataError
from balancing.modelling.arm import Arm
from balancing.modelling.calling import call
from balancing.modelling.method import Method, check_options

AnyMethod: TypeAlias = Method | Callable[..., cp.Problem]


@dataclass(frozen=True, repr=False)
class FunctionMethod(Method):
    """A method that calls `function` to declare its problem.

    The function's parameters after the arm are the method's options. `changes` holds the values that `refit`, `path` or
    `tune` has given them.
    """

    function: Callable[..., cp.Problem]
    changes: tuple[tuple[str, Any], ...] = ()

    def declare(self, arm: Arm) -> cp.Problem:
        return call(functools.partial(self.function, **dict(self.changes)), arm, f"method {self.name}", [arm])

    @property
    def name(self) -> str:
        function = self.function
        while isinstance(function, functools.partial) and not hasattr(function, "__name__"):
            function = function.func
        return getattr(function, "__name__", type(function).__name__)

    @property
    def option_values(self) -> dict[str, Any]:
        values = _keywords(self.function) | dict(self.changes)
        return {name: value for name, value in values.items() if value is not MISSING}

    @property
    def option_defaults(self) -> dict[str, Any]:
        """The defaults in the function's own signature, before any `functools.partial`."""
        written = _keywords(self.function.func if isinstance(self.function, functools.partial) else self.function)
        return {name: written.get(name, MISSING) for name in _keywords(self.function)}

    def with_options(self, changes: Mapping[str, Any]) -> Self:
        check_options(self, changes)
        return replace(self, changes=tuple({**dict(self.changes), **changes}.items()))

    def __getattr__(self, name: str) -> Any:
        if "function" not in vars(self) or name not in self.option_values:
            raise AttributeError(f"This method has no option {name!r}.")
        return self.option_values[name]


def _keywords(function: Callable[..., Any]) -> dict[str, Any]:
    """The parameters after the arm that can be passed by name, each with its default or MISSING."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # some callables have no signature
        return {}
    named = (each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
    found = {each.name: MISSING if each.default is each.empty else each.default for each in named}
    return found | (function.keywords if isinstance(function, functools.partial) else {})


def is_automatic(method: Any) -> bool:
    return isinstance(method, str) and method == "auto"


def as_method(method: Any) -> Method:
    """The argument `method=` as a Method. A mutable one is copied, so that later changes to it cannot reach a Fit."""
    if isinstance(method, Method):
        is_frozen = getattr(getattr(method, "__dataclass_params__", None), "frozen", False)
        return method if is_frozen else copy.copy(method)
    if isinstance(method, type) and issubclass(method, Method):
        raise DataError(f"method= takes an instance: write {method.__name__}(), with the brackets.")
    if callable(method):
        return FunctionMethod(method)
    advice = " Its class must be a subclass of bl.Method." if hasattr(method, "declare") else ""
    raise DataError(
        f"method= must be a method such as bl.Entropy(), or a function arm -> cp.Problem, not {method!r}.{advice}"
    )
