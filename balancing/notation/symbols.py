"""The symbols of one problem: which letter stands for which variable, array or size, and what the legend says of it."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from balancing.notation import maths
from balancing.notation.lettering import name_and_mark
from balancing.notation.maths import Math
from balancing.support.internals import given_name

# Whatever has no name gets the first free letter of its kind. A part stands for a longer expression.
LETTERS = {"variable": "xzv", "part": "uvgh", "parameter": "θκρ", "data": "acdfgh", "size": "nNMK"}
TRAITS = ("boolean", "integer", "complex", "imag", "symmetric", "hermitian", "diag", "PSD", "NSD", "sparsity")
ROUND_OFF = 1e-12
MOST_SHOWN = 4  # entries of a vector that the legend lists


@dataclass(frozen=True, eq=False)
class Symbol:
    """`label` is what it was made from, `mark` its subscript, and `kind` a key of `LETTERS`."""

    label: str
    letter: Math
    mark: str
    kind: str
    shape: tuple[int, ...]
    meaning: str
    value: Any

    def written(self, index: str = "") -> Math:
        """The symbol, or with an index one of its entries."""
        varies = bool(np.prod(self.shape) > 1)
        mark = ",".join(filter(None, [self.mark, index * varies]))
        return replace(maths.subscripted(self.letter, mark) if mark else self.letter, varies=varies)

    @property
    def extent(self) -> str:
        """For the legend: its shape, and its values if they are few or all the same."""
        shape = " × ".join(f"{each:,}" for each in (*self.shape, 1)[: max(2, len(self.shape))])
        if not isinstance(self.value, np.ndarray | np.number | complex | float | int) or len(self.shape) > 1:
            return shape if self.shape else "a number"
        values = np.ravel(self.value)
        if len(values) == 1:
            return f"= {values[0]:,}" if self.kind == "size" else f"= {_shown(values[0])}"
        if is_uniform(values):
            return f"{shape}, all {_shown(values[0])}"
        if np.abs(values).max(initial=0) < ROUND_OFF:
            return f"{shape}, all ≈ 0"
        return f"= ({', '.join(map(_shown, values))})" if len(values) <= MOST_SHOWN else shape


def _shown(value: Any) -> str:
    return maths.number(value.item()).unbroken().text


def is_uniform(values: Any) -> bool:
    """Whether these are an array whose entries are all the same."""
    if not isinstance(values, np.ndarray) or not values.size:
        return False
    return bool(values.flat[0] == values.flat[-1] and (values == values.flat[0]).all())


def own_label(node: cp.Expression) -> str:
    """What its author called an expression, or "". The names that CVXPY makes up do not count."""
    name = "" if node.args else given_name(node) or ""
    return getattr(node, "label", None) or ("" if re.fullmatch(r"(var|param)\d+", name) else name)


def split(label: str) -> tuple[str, str]:
    """A name and a meaning. A label such as "m: the target's means" has both, and one that starts with ": " no name."""
    name, colon, meaning = label.partition(": ")
    return (name, meaning) if colon and (name.isidentifier() or not name) else (label, "")


def described(node: cp.Variable, meaning: str) -> str:
    """A variable's meaning, after what its attributes say of it. Signs and bounds are shown as constraints instead."""
    traits = [name for name in TRAITS if node.attributes.get(name) is not False and node.attributes.get(name)]
    partly = ["partly " * (node.attributes[name] is not True) + name.replace("sparsity", "zero") for name in traits]
    return ": ".join(filter(None, [" ".join([*partly, "variable"]), meaning]))


class Symbols:
    """Makes symbols that all differ. `used` has those that the formulas have written, in that order.

    Args:
        labels: All that may be asked for later. No free letter is taken from among them.
    """

    def __init__(self, labels: Sequence[str]):
        self.used: dict[Symbol, None] = {}
        self._wanted = {(letter.text, mark) for letter, mark in (name_and_mark(split(each)[0]) for each in labels)}
        self._taken: set[tuple[str, str]] = set()
        self.indices = self._unwanted("ijkl")  # the letters for sums

    def _unwanted(self, letters: str) -> str:
        wanted = {letter for letter, _ in self._wanted}
        return "".join(each for each in letters if each not in wanted) or letters

    def new(self, label: str, kind: str, shape: tuple[int, ...], value: Any = None) -> Symbol:
        """A name that is already taken gets a number as its subscript."""
        name, meaning = split(label)
        if not name.strip():
            letters = self._unwanted(LETTERS[kind].upper() if len(shape) > 1 and kind != "parameter" else LETTERS[kind])
            name = next((each for each in letters if (each, "") not in self._taken), letters[0])
        letter, mark = name_and_mark(name)
        numbered = (f"{mark}{number}" for number in itertools.count(2))
        marks = itertools.chain([mark], (each for each in numbered if (letter.text, each) not in self._wanted))
        mark = next(each for each in marks if (letter.text, each) not in self._taken)
        self._taken.add((letter.text, mark))
        return Symbol(label, letter, mark, kind, shape, meaning, value)

    def use(self, symbol: Symbol, index: str = "") -> Math:
        self.used[symbol] = None
        return symbol.written(index)
