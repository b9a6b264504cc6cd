"""What one solver made of one problem."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp

from balancing.solving.general.workspace import Workspace
from balancing.solving.interior.method import Iterate
from balancing.solving.structured.newton import State
from balancing.support.arrays import Array, end_to_end


class Unsuitable(Exception):
    """This solver cannot take this problem, or these options. Nothing was solved."""


@dataclass(frozen=True)
class Answer:
    """One of our solves: the variables end to end, a dual value for each constraint, and where to start next time."""

    status: str
    iterations: int
    x: Array
    duals: list[Array]
    state: State | Iterate | None
    warm: bool

    def values(self, variables: list[cp.Variable]) -> list[Array]:
        """Each variable's part of x, in its shape."""
        parts = [self.x[span] for span in end_to_end(variable.size for variable in variables)]
        return [part.reshape(variable.shape, order="F") for part, variable in zip(parts, variables, strict=True)]


@dataclass(frozen=True)
class Start:
    """What a solve leaves for the next solve of the same problem."""

    solver: str
    state: State | Iterate | None = None  # Newton's last iterate
    shape: frozenset[str] = frozenset()  # the objective's functions. A `State` is no use under other ones.
    workspace: Workspace | None = None
    settings: dict[str, Any] | None = None  # of the general solver that solved it

    def portable(self) -> "Start":
        """This start without what belongs to one set of rows, so that it can serve on other data."""
        return replace(self, state=self.state if isinstance(self.state, State) else None, workspace=None)


@dataclass(frozen=True)
class Attempt:
    """`converged` is the solver's claim, which still has to be verified."""

    status: str
    converged: bool
    iterations: int | None
    warm: bool
    start: Start
    caveat: str = ""  # what the log adds to the status

    @property
    def has_values(self) -> bool:
        return self.status in cp.settings.SOLUTION_PRESENT
