"""Run a function on every partition, and add up what it gives. Nothing else here knows Dask's tasks.

Each value is a pure function of the user's frame, so Dask can work out again whatever a stopped worker held.
"""

import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import reduce
from typing import Any, Self

import numpy as np

from balancing.errors import BalancingError, DataError, collected, silenced
from balancing.partitions.lineage import ordered_shuffles
from balancing.support.arrays import chunks
from balancing.support.internals import dumps, loads
from balancing.support.parallel import progress_bar
from balancing.support.rows import added

FAN = 16  # results that one task, or the client, holds at once and adds up. Each may take megabytes.
PAUSE = 0.5  # seconds. Passes that follow each other more closely belong to one call


class _Progress:
    """Shows what the present pass is for, and how many the call has made, once the call has taken a while."""

    def __init__(self) -> None:
        self.passes, self.began, self.last = 0, 0.0, 0.0

    @contextmanager
    def of(self, name: str) -> Iterator[None]:
        now = time.monotonic()
        if now - self.last > PAUSE:
            self.passes, self.began = 0, now
        with (
            progress_bar(desc=name, unit=" passes", initial=self.passes) if now - self.began >= PAUSE else nullcontext()
        ):
            yield
        self.passes, self.last = self.passes + 1, time.monotonic()


_progress = _Progress()


def pickled(value: Any) -> bytes:
    try:
        return dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise DataError(f"The workers need the method and the constraints, which cannot be pickled: {error}") from None


class Job:
    """A function for the workers.

    Dask would log our errors as crashes. So unless the job `raises`, it returns such an error as its value, and a job
    that gets one as an argument returns it in turn. `Parts.total` raises it on the client.
    """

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
    """A lazy value for each partition, or one that `is_shared` by all. `client` is set if its workers hold them."""

    def __init__(self, values: Sequence[Any], is_shared: bool = False, client: Any = None):
        self.values, self.is_shared, self.client = list(values), is_shared, client

    @classmethod
    def of(cls, collection: Any) -> Self:
        """The partitions of a Dask DataFrame, just as the user sees them."""
        # Dask's optimiser reads only the columns that are needed. But Dask may merge partitions, even without it.
        with ordered_shuffles():
            for optimise in (True, False):
                if len(values := collection.to_delayed(optimize_graph=optimise)) == collection.npartitions:
                    return cls(values)
            return cls([collection.partitions[place].to_delayed()[0] for place in range(collection.npartitions)])

    @classmethod
    def shared(cls, value: Any) -> Self:
        """One value for all the partitions, sent once. Unlike a value that Dask scatters, it outlives a worker."""
        return cls(_tasks("share", lambda: value, [()]), is_shared=True).kept()

    def map(self, name: str, function: Callable[..., Any], *others: "Parts") -> "Parts":
        """The function of each value, and of the others' beside it. Dask learns by `name` how long such tasks take."""
        if self.client is not None and self.client.status != "running":
            raise DataError("The cluster that held this Fit's rows is closed. Estimate while its Client is open.")
        columns = (each.values * len(self.values) if each.is_shared else each.values for each in others)
        return Parts(_tasks(name, function, list(zip(self.values, *columns, strict=True))))

    def kept(self) -> Self:
        """The same values, worked out now and held by the workers."""
        import dask

        values = dask.persist(*self.values, optimize_graph=False)
        futures = sys.modules["distributed"].futures_of(values[0]) if "distributed" in sys.modules else []
        return type(self)(values, self.is_shared, futures[0].client if futures else None)

    def total(self, name: str, function: Callable[..., Any], *others: "Parts") -> Any:
        """One pass: the sum of what `map` gives. Its order is fixed, so the result does not depend on the workers."""
        import dask

        with _progress.of(f"{len(self.values):,} partitions, {name}"):
            values = self.map(name, function, *others).values
            while len(values) > FAN:
                values = _tasks("add", _sum, [values[some] for some in chunks(len(values), FAN)])
            found = dask.compute(*values, optimize_graph=False)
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
