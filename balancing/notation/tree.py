"""What the writer needs to know of a whole expression tree before it starts. Nothing here recurses."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from balancing.support.internals import value_of

DEEPEST = 24  # levels of a formula. A deeper part gets a letter, for the reader's sake and for Python's stack.
LEAST_ROWS = 4  # a smaller divisor is more likely a plain number than a count of rows


def kind(node: Any) -> str:
    """The name of CVXPY's class, or "" for a user's, which may compute anything."""
    return type(node).__name__.removesuffix("Approx") if type(node).__module__.startswith("cvxpy") else ""


def children(node: Any) -> list[Any]:
    if isinstance(node, cp.Problem):
        return [node.objective, *node.constraints]
    return [node.f, node.args[0]] if kind(node) == "perspective" else list(node.args)


def plain_number(node: cp.Expression) -> Any:
    """The value, if an expression is one constant number without a label, repeated or not."""
    node = node.args[0] if kind(node) == "Promote" else node
    return node.value.item() if type(node) is cp.Constant and not node.shape and not node.label else None


def data_of(node: Any) -> Any:
    """A constant's value, or the mask or the positions that pick from a vector. Anything else has None."""
    if kind(node) == "special_index" and not isinstance(node.key, tuple):
        return np.asarray(node.key)
    return value_of(node) if isinstance(node, cp.Constant) else None


class Tree:
    """The parts of some problems or expressions.

    Attributes:
        expressions: Each of them once, after its own parts.
        uses: How many times each occurs, by its id.
        deep: Those that must get a letter, so that no formula is deeper than `DEEPEST`.
        row_counts: The lengths of arrays that are divided by their length, or by its square, as in a mean.
    """

    def __init__(self, roots: Sequence[Any]):
        self.expressions, self.deep = list[cp.Expression](), list[cp.Expression]()
        self.uses, self.row_counts = Counter[int](), set[int]()
        self._heights, self._lengths = dict[int, int](), dict[int, set[int]]()
        waiting = [(root, False) for root in reversed(roots)]
        while waiting:
            node, is_done = waiting.pop()
            self.uses[id(node)] += not is_done
            if is_done:
                self._add(node)
            elif self.uses[id(node)] == 1:
                waiting += [(node, True), *((each, False) for each in reversed(children(node)))]

    def _add(self, node: Any) -> None:
        below = [id(each) for each in children(node)]
        self._heights[id(node)] = 1 + max((self._heights[each] for each in below), default=0)
        self._lengths[id(node)] = lengths = set[int]().union(*(self._lengths[each] for each in below))
        if not isinstance(node, cp.Expression):
            return
        self.expressions.append(node)
        if self._heights[id(node)] >= DEEPEST:
            self.deep.append(node)
            self._heights[id(node)] = 1
        divisor = plain_number(node.args[1]) if kind(node) == "DivExpression" else None
        if divisor:
            self.row_counts |= {rows for rows in lengths if rows >= LEAST_ROWS and divisor in (rows, rows**2)}
        lengths.update(node.shape[:1])
