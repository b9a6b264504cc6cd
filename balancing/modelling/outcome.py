"""The outcome that a method may learn from."""

from collections.abc import Callable
from typing import Any

from balancing.data import Study
from balancing.errors import DataError
from balancing.support.arrays import Array, frozen


class Outcome:
    """A call's `outcome=`, which is read only when asked for. That is how we know that a method learns from it.

    `read` is for the method, and sets `was_seen`. `load` gives the library the same values without setting it.
    """

    def __init__(
        self, study: Study, given: Any = None, method: str = "The method", source: Callable[[], Array] | None = None
    ):
        self._study, self._given, self._method, self._source = study, given, method, source
        self._values: Array | None = None
        self.was_seen = False  # a method may declare `needs_outcome`, and yet not read it

    @property
    def was_read(self) -> bool:
        return self._values is not None

    def read(self) -> Array:
        """A value for each row of the study, with 0 for the rows that are in no arm."""
        self.was_seen = True
        return self.load()

    def within(self, study: Study, rows: Array) -> "Outcome":
        """The outcome of a smaller study, which has these `rows` of ours. Loading it loads this one too."""
        return Outcome(study, self._given, self._method, lambda: frozen(self.load()[rows]))

    def load(self) -> Array:
        if self._values is None and self._source:
            self._values = self._source()
        if self._values is None:
            if self._given is None:
                raise DataError(f"{self._method} learns from the outcome: pass outcome=.")
            self._study.check_outcome(self._given)
            self._values = frozen(self._study.outcome(self._given, self._study.arms))
        return self._values
