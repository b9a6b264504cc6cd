"""Symbols for the arrays of a problem, which `balancing.formulation` prints. They do not change the problem.

CVXPY forgets what an array was called. So `symbols` gives each constant the label of the argument that it came from.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from problems.checks import Arguments, checked

Declaration = Callable[Arguments, cp.Problem]

# By argument. A plural holds an array for each arm.
LABELS = {
    "p": "p: the weights as shares, with sum 1",
    "X": "X: the terms, one column each",
    "target": "m: the target's means",
    "tolerance": "δ: how far each mean may be from its target",
    "base": "b: the sampling weights",
    "F": "F: the kernel's features, one column each",
    "embedding": "μ: the target's means of the kernel's features",
    "t": "t: the 0/1 variable that is modelled",
    "y": "y: the outcome",
    "weights": "s: each row's weight in the loss",
    "s": "s: the sampling weights",
}
LABELS |= {f"{name}s": LABELS[name] for name in ("X", "F", "base")}
DESIGN = "X: an intercept and the terms, one column each"


def symbols(**labels: str) -> Callable[[Declaration[Arguments]], Declaration[Arguments]]:
    """Label the constants of a declaration's problem, with `LABELS` or with these labels by argument.

    The declaration's arguments are `checked` too.
    """
    labels = LABELS | labels

    def decorate(declare: Declaration[Arguments]) -> Declaration[Arguments]:
        names = list(inspect.signature(declare).parameters)

        @functools.wraps(declare)
        def labelled(*args: Arguments.args, **options: Arguments.kwargs) -> cp.Problem:
            problem, given = declare(*args, **options), dict(zip(names, args, strict=False)) | options
            label_arrays(problem, [each for name in given for each in _arrays(labels.get(name, name), given[name])])
            return problem

        return checked(labelled)

    return decorate


def label_arrays(whole: cp.Problem | cp.Expression, arrays: Iterable[tuple[str, Any]]) -> None:
    """Give each unlabelled constant the label of the first array that it equals."""
    constants = [each for each in whole.constants() if each.shape]
    for label, array in arrays:
        for constant in constants:
            if constant.label is None and constant.shape == array.shape and _holds(constant, array):
                constant.set_label(label)


def named(array: Any, label: str) -> cp.Expression:
    """An array that a declaration has worked out itself, as a constant with a label."""
    return array if isinstance(array, cp.Expression) else cp.Constant(array).set_label(label)


def numbered(label: str, index: int | None) -> str:
    """A label whose symbol has an arm's index as its subscript."""
    symbol, colon, meaning = label.partition(":")
    return label if index is None else f"{symbol}{index}{colon}{meaning}"


def _arrays(label: str, value: Any) -> Iterator[tuple[str, Any]]:
    several = value if isinstance(value, list | tuple) else [value]
    for index, each in enumerate(several):
        if getattr(each, "shape", ()) and not isinstance(each, cp.Expression):
            yield numbered(label, index if len(several) > 1 else None), each


def _holds(constant: cp.Constant, array: Any) -> bool:
    """A large matrix is seldom compared in full: the constant shares its memory, or differs in its first row."""
    if hasattr(constant, "matrix"):  # a coded matrix, whose `value` would be made dense
        return constant.matrix is array
    if not (isinstance(array, np.ndarray) and isinstance(constant.value, np.ndarray)):
        return False
    value = constant.value
    if (value.ctypes.data, value.strides) == (array.ctypes.data, array.strides):
        return True
    return np.array_equal(value[:1], array[:1]) and np.array_equal(value, array)
