"""The one way to work on rows, wherever they are.

An array with an entry for each row is a NumPy array in memory. On a cluster it is `Chunked`: the workers hold its rows,
a chunk at a time. Both take the same NumPy code, such as `p @ X` or `np.where(y > 0, y, 0)`. Code that needs more than
that is a plain function of one chunk, and runs through one of three steps:

- `map_rows` gives a value for each row.
- `sum_rows` adds up the results of all the chunks.
- `gather` brings all the rows together. Only this step can refuse.

In memory there is one chunk, so each step is a plain call, and copies nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Chunked(ABC):
    """An array whose rows lie in chunks, out of this process's reach."""

    @abstractmethod
    def map_chunks(self, function: Callable[..., Any], arrays: Sequence[Any], shared: dict[str, Any]) -> Any:
        """`map_rows`, where this is one of the `arrays`."""

    @abstractmethod
    def sum_chunks(self, function: Callable[..., Any], arrays: Sequence[Any], shared: dict[str, Any]) -> Any:
        """`sum_rows`, where this is one of the `arrays`."""

    @abstractmethod
    def keep(self) -> None:
        """Have the workers hold the chunks once they are made, and not make them again for each sum."""

    @abstractmethod
    def refuse(self, what: str, advice: str = "") -> NoReturn:
        """Raise an error that says that `what` needs all the rows in one process."""


def map_rows(function: Callable[..., Any], /, *arrays: Any, **shared: Any) -> Any:
    """`function(*arrays, **shared)`, for a function that gives each row a value from that row alone.

    The `arrays` have the same rows, and may be in lists. A number or None among them holds for all the rows. Anything
    that has no rows, such as coefficients, is `shared`. The function must not change its arguments.
    """
    for chunked in chunked_among(arrays):
        return chunked.map_chunks(function, arrays, shared)
    return function(*arrays, **shared)


def sum_rows(function: Callable[..., Result], /, *arrays: Any, **shared: Any) -> Result:
    """As `map_rows`, for a function whose results for two chunks can be `added` into its result for both."""
    for chunked in chunked_among(arrays):
        return chunked.sum_chunks(function, arrays, shared)
    return function(*arrays, **shared)


def gather(array: Result, what: str, advice: str = "") -> Result:
    """All the rows of an array in this process, since `what` needs them, as a sort or a learner does."""
    for chunked in chunked_among([array]):
        chunked.refuse(what, advice)
    return array


def kept(array: Result) -> Result:
    """The same array, marked as costly to make and often read. In memory every array is kept."""
    for chunked in chunked_among([array]):
        chunked.keep()
    return array


def row_by_row(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator that runs a function through `map_rows`. Pass what is shared by keyword."""

    @wraps(function)
    def mapped(*arrays: Arguments.args, **shared: Arguments.kwargs) -> Result:
        for chunked in chunked_among(arrays):
            return chunked.map_chunks(mapped, arrays, shared)
        return function(*arrays, **shared)

    return mapped


def additive(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator that runs a function through `sum_rows`. Pass what is shared by keyword."""

    @wraps(function)
    def summed(*arrays: Arguments.args, **shared: Arguments.kwargs) -> Result:
        for chunked in chunked_among(arrays):
            return chunked.sum_chunks(summed, arrays, shared)
        return function(*arrays, **shared)

    return summed


def chunked_among(values: Sequence[Any]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from chunked_among(value)
        elif type(value) is not np.ndarray and isinstance(value, Chunked):
            yield value


def added(first: Any, second: Any) -> Any:
    """The sum of two results, entry by entry through dicts and tuples. Lists are joined, and None adds nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: added(first.get(key), second.get(key)) for key in first | second}
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(added, first, second))
    return first + second


@dataclass(frozen=True)
class Ends:
    """The least and the greatest of some values. The sum of two has the ends of all their values."""

    low: Any
    high: Any

    @classmethod
    def of(cls, values: Any) -> "Ends":
        return cls(values.min(), values.max()) if len(values) else cls(np.inf, -np.inf)

    def __add__(self, other: "Ends") -> "Ends":
        return Ends(np.minimum(self.low, other.low), np.maximum(self.high, other.high))
