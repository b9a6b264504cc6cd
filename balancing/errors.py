"""What the library raises, and how it warns."""

import difflib
import inspect
import math
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, SupportsInt

_collecting: ContextVar[list[str] | None] = ContextVar("collecting", default=None)


class BalancingError(Exception):
    """The base of every error that the library raises."""


class DataError(BalancingError, ValueError):
    """The data, an option or a function of yours cannot be used as given."""


class NoSuchColumn(DataError):
    """A label that the table lacks."""


class NothingVaries(DataError):
    """Every covariate is constant."""


class MissingValues(DataError):
    """A column has gaps. The message has a line for each role, such as the treatment or the covariates."""


@contextmanager
def along_with(*checks: Callable[[], object]) -> Iterator[None]:
    """If the block refuses missing values, make the later checks too, so that one error lists all the gaps."""
    try:
        yield
    except MissingValues as first:
        lines = str(first).splitlines()
        for check in checks:
            try:
                with collected():
                    check()
            except MissingValues as error:
                lines += str(error).splitlines()
            except DataError:  # it may follow from the gaps, and will come again if it does not
                continue
        raise MissingValues("\n".join(dict.fromkeys(lines))) from None


class NoRule(DataError):
    """A fit's weights are no function of a row's own terms and sampling weight, or none that we can find."""


class NeedsAllRows(DataError):
    """Something that needs all the rows in one process was asked of a Dask DataFrame."""


def refuse_on_partitions(what: str, advice: str = "") -> NeedsAllRows:
    advice = advice or "If the data fits in memory, pass data.compute(), and compute any Dask target too."
    return NeedsAllRows(f"{what} cannot be spread over the partitions of a Dask DataFrame. {advice}")


class InfeasibleError(BalancingError):
    """No weights meet the request.

    Attributes:
        covariates: Columns that cannot be balanced together, with none to spare unless there are hundreds. Empty
            when the constraints conflict whatever the covariates.
        tolerance: The smallest uniform tolerance at which weights exist, or None if none helps.
    """

    def __init__(self, message: str, covariates: Iterable[Hashable] = (), tolerance: float | None = None):
        super().__init__(message)
        self.covariates = list(covariates)
        self.tolerance = tolerance


def hardest(failures: Iterable[InfeasibleError]) -> InfeasibleError:
    """The failure whose tolerance works for all of them."""
    return max(failures, key=lambda error: math.inf if error.tolerance is None else error.tolerance)


class TargetError(InfeasibleError, DataError):
    """Both a mistake in the target and a target out of reach."""


class SolveError(BalancingError):
    """A solver did not reach a verified answer. That does not mean that there is none."""


class BalanceWarning(UserWarning):
    """The result stands, but needs a second look."""


def warn(message: str) -> None:
    """Issue a BalanceWarning that points at the caller's code, however deep we are."""
    if (messages := _collecting.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    ours = "balancing.", "contextlib", "functools"
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BalanceWarning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather our warnings instead of issuing them. Unlike `catch_warnings`, this is safe in threads."""
    messages: list[str] = []
    token = _collecting.set(messages)
    try:
        yield messages
    finally:
        _collecting.reset(token)


@contextmanager
def about(where: str) -> Iterator[None]:
    """Begin our errors and warnings with the part of the data that they are about."""
    try:
        with collected() as messages:
            yield
    except BalancingError as error:
        error.args = (f"{where}: {error}",)
        raise
    for message in messages:
        warn(f"{where}: {message}")


class _OneThread:
    """Stands where a warning filter has its pattern, and matches whatever one thread says."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore other libraries' warnings in this thread. `catch_warnings` would swap every thread's filters."""
    filters: Any = warnings.filters
    pattern = _OneThread()
    filters.insert(0, rule := ("ignore", pattern, Warning, None, 0))
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the filters meanwhile
        with suppress(ValueError):
            filters.remove(rule)


def counted(count: SupportsInt, noun: str, one: str = "", many: str = "") -> str:
    """A count with its noun and verb: `counted(2, "row", "is", "are")` is "2 rows are"."""
    return f"1 {noun} {one}".rstrip() if int(count) == 1 else f"{int(count):,} {noun}s {many}".rstrip()


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: object, known: Iterable[Hashable]) -> str:
    """A sentence with the nearest known name, or with the known names if none is near."""
    known = list(known)
    return nearest(name, known) or f"There are: {listing(known, 12)}."


def nearest(name: object, known: Iterable[Hashable]) -> str:
    """A question with the nearest known name. Empty if none is near."""
    plain = {str(label).strip().casefold(): label for label in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), plain, n=1)
    return f"Did you mean {plain[near[0]]!r}?" if near else ""
