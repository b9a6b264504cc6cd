"""Check a declaration's arguments. NumPy and CVXPY would broadcast a column against a row, and pose another problem."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import cvxpy as cp
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Each argument's axes. All the axes of one name have one length.
SHAPES = {
    name: tuple(axes.split())
    for axes, names in {
        "": "ridge weight_penalty l2 zeta between",
        "rows": "w base t y weights s treated score misfit r W rest transformed share",
        "rows terms": "X R U",
        "terms": "target tolerance beta alpha gamma gap",
        "rows features": "F",
        "features": "embedding",
        "rows arms": "T",
        "terms arms": "B",
        "treated terms": "X1",
        "treated": "s1",
        "controls terms": "X0",
        "controls": "s0",
        "slopes": "overlap l1 penalty",
    }.items()
    for name in names.split()
}
BY_ARM = {"ws": "w", "Xs": "X", "Fs": "F", "bases": "base"}  # each holds an array for each arm
MAY_BE_ONE_NUMBER = {"target", "tolerance", "embedding", "share", "gamma", "l1", "penalty"}
PENALTIES = {"ridge", "weight_penalty", "l1", "l2", "penalty", "overlap", "zeta"}
NOT_NEGATIVE = PENALTIES | {"tolerance", "share", "base", "weights", "s", "s0", "s1"}


def checked(declare: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Raise a ValueError that names an argument with the wrong shape, a missing value or the wrong sign."""
    names = list(inspect.signature(declare).parameters)

    @functools.wraps(declare)
    def check_first(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        given: dict[str, Any] = dict(zip(names, args, strict=False)) | options
        lengths: dict[str, tuple[int, str]] = {}
        for name in (name for name in names if given.get(name) is not None):
            if name == "penalty" and "B" in given:  # it multiplies a matrix, so its slopes must run down a column
                _check(name, name, given[name], ("slopes", "columns"), lengths)
            elif name in SHAPES:
                _check(name, name, given[name], SHAPES[name], lengths)
            elif name in BY_ARM and len(given[name]):
                _check_length(name, "arms", len(given[name]), lengths)
                for arm, value in enumerate(given[name]):
                    axes = tuple(f"rows in arm {arm}" if axis == "rows" else axis for axis in SHAPES[BY_ARM[name]])
                    _check(f"{name}[{arm}]", BY_ARM[name], value, axes, lengths)
        return declare(*args, **options)

    return check_first


def _check(name: str, kind: str, value: Any, axes: tuple[str, ...], lengths: dict[str, tuple[int, str]]) -> None:
    shape = np.shape(value)
    if len(shape) == 1 and kind in ("X", "F"):
        shape = (*shape, 1)  # a single column
    if shape or kind not in MAY_BE_ONE_NUMBER:
        if len(shape) != len(axes):
            comma = "," if len(axes) == 1 else ""
            wanted = f"have the shape ({', '.join(axes)}{comma})" if axes else "be one number"
            raise ValueError(f"{name} has the shape {np.shape(value)}, and must {wanted}.")
        for axis, length in zip(axes, shape, strict=True):
            _check_length(name, axis, length, lengths)
    _check_values(name, kind, value.value if type(value) is cp.Parameter else value)


def _check_length(name: str, axis: str, length: int, lengths: dict[str, tuple[int, str]]) -> None:
    """`lengths` has each axis's length, with the first argument that had that axis."""
    known, source = lengths.setdefault(axis, (length, name))
    if length != known:
        raise ValueError(f"The shapes of {source} and {name} differ in the number of {axis}: {known} and {length}.")


def _check_values(name: str, kind: str, value: Any) -> None:
    if value is None or isinstance(value, cp.Expression) or hasattr(value, "toarray"):
        return
    values = np.asarray(value, dtype=float)
    if kind in NOT_NEGATIVE and np.any(values < 0):
        raise ValueError(f"{name} must not be negative, and has the value {np.nanmin(values):g}.")
    owner = values.base if isinstance(values.base, np.ndarray) else values
    if values.ndim == 2 and not owner.flags.writeable:
        return  # the library's own matrix of terms, which is finite, and may be too large to scan for nothing
    total = values.sum()
    if np.isnan(total) or (np.isinf(total) and kind != "tolerance"):  # an infinite tolerance is no bound
        raise ValueError(f"{name} has a value that is missing (NaN) or infinite.")
