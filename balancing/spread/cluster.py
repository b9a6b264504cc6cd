"""Run a function on every partition, and add up what it gives. Nothing else here knows Dask's tasks.

Each value is a pure function of the user's frame, so Dask can work out again whatever a stopped worker held.
"""

import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np

from balancing.errors import BalancingError, DataError, collected, silenced
from balancing.support.arrays import chunks
from balancing.support.internals import dumps, loads
from balancing.support.parallel import progress_bar

FAN = 16  # results that one task, or the client, holds at once and adds up. Each may take megabytes.
_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def progress() -> Iterator[None]:
    """Count the passes over the partitions, and show what the present one is for."""
    with progress_bar(desc="Partitions", unit=" passes") as bar:
        token = _bar.set(bar)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            _bar.reset(token)


def pickled(value: Any) -> bytes:
    try:
        return dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise DataError(f"The workers need the method and the constraints, which cannot be pickled: {error}") from None


class Job:
    """A function for the workers. It returns our errors, which Dask would log as crashes, and passes on any it gets."""

    def __init__(self, function: Callable[..., Any], raises: bool = False):
        self.payload, self.token, self.raises = pickled(function), uuid.uuid4().hex, raises

    def __call__(self, *values: Any) -> Any:
        try:
            with collected(), silenced(), np.errstate(all="ignore"):  # the client gives the warnings
                failures = (each for each in values if isinstance(each, BalancingError))
                return next(failures, None) or loads(self.payload)(*values)
        except BalancingError as error:
            if self.raises:
                raise
            return error.with_traceback(None)

    def __dask_tokenize__(self) -> str:
        return self.token


class Parts:
    """A lazy value for each partition. A `shared` one is the same for all. A `client` keeps them on its workers."""

    def __init__(self, values: Sequence[Any], is_shared: bool = False, client: Any = None):
        self.values, self.is_shared, self.client = list(values), is_shared, client

    @classmethod
    def of(cls, collection: Any) -> Self:
        """Dask's optimiser reads only the columns that are needed, but may merge partitions, even if it is off."""
        for optimise in (True, False):
            if len(values := collection.to_delayed(optimize_graph=optimise)) == collection.npartitions:
                return cls(values)
        return cls([collection.partitions[place].to_delayed()[0] for place in range(collection.npartitions)])

    @classmethod
    def shared(cls, value: Any) -> Self:
        """Sent once. Unlike what is scattered, it outlives a worker."""
        return cls(_tasks("share", lambda: value, [()]), is_shared=True).kept()

    def map(self, name: str, function: Callable[..., Any], *others: "Parts") -> "Parts":
        """`name` is the tasks' own, by which Dask learns how long they take."""
        if self.client is not None and self.client.status != "running":
            raise DataError("The cluster that held this Fit's rows is closed. Estimate while its Client is open.")
        columns = (each.values * len(self.values) if each.is_shared else each.values for each in others)
        return Parts(_tasks(name, function, list(zip(self.values, *columns, strict=True))))

    def kept(self) -> Self:
        """Worked out now, and held by the workers."""
        import dask

        values = dask.persist(*self.values, optimize_graph=False)
        futures = sys.modules["distributed"].futures_of(values[0]) if "distributed" in sys.modules else []
        return type(self)(values, self.is_shared, futures[0].client if futures else None)

    def total(self, name: str, function: Callable[..., Any], *others: "Parts") -> Any:
        """One pass. The order of the sum is fixed, so the workers and their number do not change it."""
        import dask

        if (bar := _bar.get()) is not None:
            bar.set_description_str(f"{len(self.values):,} partitions, {name}")
        values = self.map(name, function, *others).values
        while len(values) > FAN:
            values = _tasks("add", _sum, [values[some] for some in chunks(len(values), FAN)])
        found = dask.compute(*values, optimize_graph=False)
        if bar is not None:
            bar.update()
        for failure in (each for each in found if isinstance(each, BalancingError)):
            raise failure
        return _sum(*found)


def _tasks(name: str, function: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> list[Any]:
    from dask import delayed

    job = Job(function)
    call, key = delayed(job, name=job.token, traverse=False), f"{name.replace(' ', '_')}-{job.token}"
    return [call(*each, dask_key_name=(key, place)) for place, each in enumerate(arguments)]


def _sum(*values: Any) -> Any:
    return reduce(added, values)


def added(first: Any, second: Any) -> Any:
    """Entry by entry, through mappings and tuples. None adds nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: added(first.get(key), second.get(key)) for key in first | second}
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(added, first, second))
    return first + second


@dataclass(frozen=True)
class Ends:
    """The least and the greatest of some values."""

    low: Any
    high: Any

    @classmethod
    def of(cls, values: Any) -> "Ends":
        return cls(values.min(), values.max()) if len(values) else cls(np.inf, -np.inf)

    def __add__(self, other: "Ends") -> "Ends":
        return Ends(np.minimum(self.low, other.low), np.maximum(self.high, other.high))
