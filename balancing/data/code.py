"""The Python in a formula: find the columns that it reads, and run it on them. Formulaic encodes the result."""

import ast
import builtins
import functools
import operator
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, SupportsInt

import numpy as np
import pandas as pd

from balancing.data.columns import Column
from balancing.data.frame import has_column
from balancing.data.overflow import guarded
from balancing.errors import DataError, counted, listing, silenced
from balancing.support.arrays import Array
from balancing.support.limits import check_matrix

ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Pow: "pow",
}
STATEFUL = {"bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"}  # of formulaic's transforms
VALUE = "value"  # what formulaic is to call the result of some code


@dataclass(frozen=True)
class Code:
    """A Python expression in some columns, such as I(age**2).

    Attributes:
        state: What it learns from the first rows that it runs on, by the number of each call in it: a spline's knots,
            or the value of a summary such as `age.mean()`. With None, it learns afresh from any rows.
    """

    label: str
    variables: tuple[str, ...]  # the columns that it reads
    python: str  # with `_columns["age"]` for each column, and `_guarded` around each operation
    state: dict[int, Any] | None = field(default=None, compare=False)


def translate(label: str, expression: str, quoted: Mapping[str, str], frame: pd.DataFrame) -> Code:
    """An expression as `Code`. `quoted` maps the stand-ins for names in backticks to those names."""
    translator = _Translator(quoted, frame)
    python = ast.unparse(translator.visit(ast.parse(expression, mode="eval")))
    return Code(label, tuple(sorted(translator.variables)), python)


class _Translator(ast.NodeTransformer):
    """Rewrites an expression into `Code.python`, and collects the columns that it reads.

    A column may share its name with a function, such as `scale` or `exp`, so each use of a name is judged on its own.
    """

    def __init__(self, quoted: Mapping[str, str], frame: pd.DataFrame):
        self.quoted, self.frame = quoted, frame
        self.functions = vars(builtins) | _functions()
        self.variables: set[str] = set()
        self.local: set[str] = set()
        self.calls = 0

    def column(self, label: str) -> ast.expr:
        self.variables.add(label)
        return ast.Subscript(ast.Name("_columns"), ast.Constant(label))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local or (node.id in self.functions and not has_column(self.frame, node.id)):
            return node
        return self.column(self.quoted.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = getattr(node.value, "id", None)
        return node if name in self.functions and hasattr(self.functions[name], node.attr) else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if getattr(node.func, "id", None) == "Q":
            return self.column(ast.literal_eval(node.args[0]))
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        args, keywords = [self.visit(arg) for arg in node.args], [self.visit(word) for word in node.keywords]
        if self.local:  # the call may be made many times, and so has no one state
            return _call(function, args, keywords)
        self.calls += 1
        number = ast.Constant(self.calls)
        if getattr(function, "id", None) in STATEFUL:
            state = ast.Call(ast.Attribute(ast.Name("_state"), "setdefault"), [number, ast.Dict([], [])], [])
            return _call(function, args, [*keywords, ast.keyword("_state", state)])
        return ast.Call(ast.Name("_kept"), [ast.Name("_state"), number, _call(function, args, keywords)], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return ast.Call(ast.Name("_xor"), [node.left, node.right], [])
        name = ARITHMETIC.get(type(node.op))
        return _guard(ast.Name("_operator"), name, [node.left, node.right], []) if name else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _guard(ast.Name("_operator"), "neg", [node.operand], []) if isinstance(node.op, ast.USub) else node

    def scope(self, node: ast.AST) -> ast.AST:
        """Visit a lambda or a comprehension, whose own variables must not be taken for columns."""
        outer, parts = self.local, list(ast.walk(node))
        self.local = outer | {part.arg for part in parts if isinstance(part, ast.arg)}
        self.local |= {part.id for part in parts if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)}
        self.generic_visit(node)
        self.local = outer
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = scope


def _call(function: ast.expr, args: list[ast.expr], keywords: list[ast.keyword]) -> ast.expr:
    if isinstance(function, ast.Attribute):
        return _guard(function.value, function.attr, args, keywords)
    return _guard(ast.Name("_operator"), "call", [function, *args], keywords)


def _kept(state: dict[int, Any], call: int, value: Any) -> Any:
    """A call's result. One number is a summary of the rows, and stays what it first was."""
    is_summary = np.isscalar(value) or isinstance(value, pd.Timestamp | pd.Timedelta)
    return state.setdefault(call, value) if is_summary else value


def _guard(owner: ast.expr, name: str, args: list[ast.expr], keywords: list[ast.keyword]) -> ast.expr:
    """The tree of  _guarded(owner, name, *args, **keywords)."""
    return ast.Call(ast.Name("_guarded"), [owner, ast.Constant(name), *args], keywords)


def _xor(left: Any, right: Any) -> Any:
    """left ^ right, for booleans only. Python would take `age^2` for an operation on bits, which no one means."""
    if any(np.asarray(side).dtype.kind != "b" for side in (left, right)):
        raise DataError("^ is only for booleans. In Python, write a power as **, not ^.")
    return left ^ right


def _functions() -> dict[str, Any]:
    """The names that a formula's code may use: NumPy as `np`, and formulaic's transforms."""
    from formulaic.transforms import TRANSFORMS, C

    def factor(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
        # Formulaic would give such rows no level, with a warning that Python shows only once.
        if levels is not None:
            values = pd.Series(data)
            others = values[~values.isin(levels)].unique()
            if len(others):
                raise DataError(f"levels= lacks {listing(others.tolist())}.")
        return C(_in_order(data), *args, levels=levels, **options)

    def sized(name: str, option: str) -> Any:
        """A transform whose first option is its number of columns, which formulaic would build at once."""

        def transform(data: Any, *args: Any, **options: Any) -> Any:
            columns = args[0] if args else options.get(option)
            check_matrix(f"{name}()", len(data), columns or 1, f"Use a smaller {option}.")
            if name == "bs" and options.get("_state"):  # new rows may lie beyond the knots
                options.setdefault("extrapolation", "extend")
            return TRANSFORMS[name](data, *args, **options)

        return transform

    splines = {name: sized(name, "df") for name in ("bs", "cr", "cs", "cc") if name in TRANSFORMS}
    return {**TRANSFORMS, **splines, "poly": sized("poly", "degree"), "C": factor}


def run(code: Code, columns: Mapping[Hashable, Column]) -> Any:
    """An expression's value. It sees the data, NumPy and nothing of the caller's."""
    data = {name: columns[name].series() for name in code.variables}
    # Boolean columns add up as 0 and 1. Without any, `(x > 0) + (y > 0)` is NumPy's "or", as in formulaic.
    kinds = "biu" if any(series.dtype.kind == "b" for series in data.values()) else "iu"
    ours = {"_columns": data, "_operator": operator, "_guarded": functools.partial(guarded, kinds), "_xor": _xor}
    ours |= {"_kept": _kept, "_state": {} if code.state is None else code.state}
    with _blaming(code.label):
        return _in_order(eval(code.python, _functions() | ours))


def _in_order(value: Any) -> Any:
    """A result with its rows in the data's order again. The rolling means of a `groupby`, for one, come by group."""
    if type(value) in (pd.Series, pd.DataFrame):  # and not formulaic's wrapper of one
        rows = value.index.get_level_values(-1)
        if rows.sort_values().equals(pd.RangeIndex(len(rows))):
            return value.set_axis(rows).sort_index()
    return value


def model_columns(
    terms: Any, values: Mapping[str, Any], rows: int, label: str, full_rank: bool = False
) -> tuple[Any, Array]:
    """Formulaic's `ModelSpec` and columns for some terms, whose factors have these values.

    The `terms` may be the spec from an earlier call. Other rows then get the same columns, whichever levels they have.
    """
    from formulaic import ModelSpec, model_matrix

    frame = pd.DataFrame(index=range(rows))
    with _blaming(label):
        if isinstance(terms, ModelSpec):
            _check_levels(terms, values)
            matrix = terms.get_model_matrix(frame, context=values)
        else:
            # Sparse, so that an accidental factor with a level for each row is refused before it is built.
            options = {"na_action": "raise", "output": "sparse", "ensure_full_rank": full_rank}
            matrix = model_matrix(terms, frame, context=values, **options)
    check_length(label, matrix.shape[0], rows)
    check_matrix(f"The formula's term {label!r}", rows, matrix.shape[1], "Use fewer levels.")
    found = np.asarray(matrix.toarray(), dtype=float)
    check_defined(label, np.count_nonzero(~np.isfinite(found).all(axis=1)))
    return matrix.model_spec, found


def spec_with_levels(levels: list[Any] | None) -> Any:
    """The `ModelSpec` of one `VALUE`. With `levels` it gives a column for each, whichever of them the rows have."""
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor

    state = {} if levels is None else {VALUE: (Factor.Kind.CATEGORICAL, {"categories": levels})}
    return ModelSpec(f"0 + {VALUE}", ensure_full_rank=False, na_action="raise", output="sparse", encoder_state=state)


def levels_in(spec: Any) -> list[Any] | None:
    """The reverse of `spec_with_levels`."""
    _, state = spec.encoder_state.get(VALUE, (None, {}))
    return list(state["categories"]) if "categories" in state else None


def _check_levels(spec: Any, values: Mapping[str, Any]) -> None:
    """Refuse a level that the spec has no column for. Formulaic would give its rows only zeros."""
    for name, (_, state) in spec.encoder_state.items():
        if "categories" in state:
            found = pd.Series(unwrapped(values[name]))
            unseen = found[~found.isin(state["categories"])].unique()
            if len(unseen):
                raise DataError(f"it gives {listing(unseen.tolist())}, which it gave to none of the fit's rows.")


def unwrapped(value: Any) -> Any:
    """An expression's value, without the wrapper in which formulaic's transforms return it."""
    return getattr(value, "__wrapped__", value)


def check_length(label: str, length: int, rows: int) -> None:
    if length != rows:
        raise DataError(f"The formula's term {label!r} has {counted(length, 'value')}, not one a row.")


def check_defined(label: str, undefined: SupportsInt) -> None:
    if undefined:
        raise DataError(f"The formula's term {label!r} is infinite or undefined in {counted(undefined, 'row')}.")


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    """Turn any error into a DataError that names this part of the formula."""
    try:
        with silenced():
            yield
    except Exception as error:  # a formula is the user's code, and may raise anything
        cause = "it is undefined in some rows." if "null" in str(error) else first_line(error)
        raise DataError(f"Cannot evaluate {label!r} in the formula: {cause}") from None


def first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:300]
