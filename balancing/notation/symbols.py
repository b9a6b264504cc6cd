"""The symbols of one problem: which letter stands for which variable, array or size, and what the legend says of it."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from balancing.notation import maths
from balancing.notation.lettering import name_and_subscript
from balancing.notation.maths import Math
from balancing.support.internals import given_name

# Whatever has no name gets the first free letter of its kind. A part stands for a longer expression.
LETTERS = {"variable": "xzv", "part": "uvgh", "parameter": "θκρ", "data": "acdfgh", "size": "nNMK"}
TRAITS = ("boolean", "integer", "complex", "imag", "symmetric", "hermitian", "diag", "PSD", "NSD", "sparsity")
ROUND_OFF = 1e-12
MOST_SHOWN = 4  # entries, symbols or constraints of one form that are listed in full


class Contents(NamedTuple):
    """What the legend says that a symbol holds: its shape, its values, or both."""

    shape: str = ""
    values: str = ""

    @property
    def text(self) -> str:
        if not self.shape:
            return f"= {self.values}"
        return f"{self.shape}, {self.values}" if self.values else self.shape


@dataclass(frozen=True, eq=False)
class Symbol:
    """`label` is what it was made from, and `kind` is a key of `LETTERS`."""

    label: str
    letter: Math
    subscript: str
    kind: str
    shape: tuple[int, ...]
    meaning: str
    value: Any

    def written(self, index: str = "") -> Math:
        """The symbol, or with an index one of its entries."""
        varies = bool(np.prod(self.shape) > 1)
        subscript = ",".join(filter(None, [self.subscript, index if varies else ""]))
        return replace(maths.subscripted(self.letter, subscript) if subscript else self.letter, varies=varies)

    @property
    def contents(self) -> Contents:
        """For the legend: its shape, and its values if they are few or all the same."""
        shape = " × ".join(f"{each:,}" for each in (*self.shape, 1)[: max(2, len(self.shape))])
        if not isinstance(self.value, np.ndarray | np.number | complex | float | int) or len(self.shape) > 1:
            return Contents(shape if self.shape else "a number")
        values = np.ravel(self.value)
        if len(values) == 1:
            return Contents(values=f"{values[0]:,}" if self.kind == "size" else _shown(values[0]))
        if is_uniform(values):
            return Contents(shape, f"all {_shown(values[0])}")
        if np.abs(values).max(initial=0) < ROUND_OFF:
            return Contents(shape, "all ≈ 0")
        if len(values) <= MOST_SHOWN or not self.shape:  # a loop has a number for each of its rounds
            return Contents(values=f"({', '.join(abridged(list(map(_shown, values))))})")
        return Contents(shape)


def abridged(items: list[Any], dots: Any = "…") -> list[Any]:
    return items if len(items) <= MOST_SHOWN else [*items[:2], dots, items[-1]]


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
    traits = []
    for name in TRAITS:
        setting = node.attributes.get(name)  # True, or the entries that it holds for
        if setting:
            word = "zero" if name == "sparsity" else name
            traits.append(word if setting is True else f"partly {word}")
    return ": ".join(filter(None, [" ".join([*traits, "variable"]), meaning]))


class Symbols:
    """Makes symbols that all differ. `used` has those that the formulas have written, in that order.

    Args:
        labels: All that may be asked for later. No free letter is taken from among them.
    """

    def __init__(self, labels: Sequence[str]):
        self.used: dict[Symbol, None] = {}
        self._wanted = {
            (letter.text, subscript) for letter, subscript in (name_and_subscript(split(each)[0]) for each in labels)
        }
        self._taken: set[tuple[str, str]] = set()
        self.indices = self._unwanted("ijlk")  # the letters for sums. The last is also that of a loop.

    def _unwanted(self, letters: str) -> str:
        wanted = {letter for letter, _ in self._wanted}
        return "".join(each for each in letters if each not in wanted) or letters

    def new(self, label: str, kind: str, shape: tuple[int, ...], value: Any = None, suffix: str = "") -> Symbol:
        """`suffix` ends the subscript: an arm's number, or a loop's index. A name that is taken gets a number too."""
        name, meaning = split(label)
        if not name.strip():
            letters = self._unwanted(LETTERS[kind].upper() if len(shape) > 1 and kind != "parameter" else LETTERS[kind])
            name = next((each for each in letters if (each, suffix) not in self._taken), letters[0])
        letter, subscript = name_and_subscript(name)
        subscript += suffix
        numbered = (f"{subscript}{number}" for number in itertools.count(2))
        unwanted = (each for each in numbered if (letter.text, each) not in self._wanted)
        subscripts = itertools.chain([subscript], unwanted)
        subscript = next(each for each in subscripts if (letter.text, each) not in self._taken)
        self._taken.add((letter.text, subscript))
        return Symbol(label, letter, subscript, kind, shape, meaning, value)

    def use(self, symbol: Symbol, index: str = "") -> Math:
        self.used[symbol] = None
        return symbol.written(index)
