"""Notice that a user's function no longer declares the problem that was fitted.

Python looks up a function's outer variables each time that it runs. So a constraint that was made in a loop over `c`
gives the last `c` to the bootstrap and to `refit`, whichever it gave to the fit.
"""

from collections.abc import Callable, Iterable

import cvxpy as cp
import numpy as np

from balancing.errors import DataError, collected
from balancing.support.internals import same_but_for_parameters


class Original:
    """A problem as a user's code first gave it. `again` declares it anew, and `option` is the argument that it is."""

    def __init__(self, option: str, problem: cp.Problem, again: Callable[[], cp.Problem]):
        self.option, self.problem, self.again = option, problem, again
        self.values = [np.copy(each.value) for each in problem.parameters()]

    def is_like(self, problem: cp.Problem, may_vary: bool) -> bool:
        """If they `may_vary`, the values of parameters that both problems share do not count."""
        if not same_but_for_parameters(self.problem, problem):
            return False
        parameters = zip(self.problem.parameters(), problem.parameters(), self.values, strict=True)
        return all((may_vary and old is new) or np.array_equal(value, new.value) for old, new, value in parameters)

    def has_changed(self, may_vary: bool) -> bool:
        with collected(), np.errstate(all="ignore"):  # the fit has given these warnings already
            now = self.again()
            if self.is_like(now, may_vary):
                return False
            # A function that draws random numbers never repeats itself, so nothing can be told of it.
            return Original(self.option, now, self.again).is_like(self.again(), may_vary)


def check_unchanged(originals: Iterable[Original], may_vary: bool = True) -> None:
    """Refuse to go on with another problem than the fit's. A refit `may_vary` the values of the user's parameters."""
    for each in originals:
        if each.has_changed(may_vary):
            raise DataError(
                f"The function in {each.option}= has changed since the fit, and now declares another problem. It "
                "probably reads a variable that has a new value, as in a loop. Give it the value as a default, as in "
                f"lambda arm, c=c: ..., and fit again. To use the function as it is now, call refit({each.option}=...)."
            )
