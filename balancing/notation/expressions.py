"""Write CVXPY's expressions and constraints as formulas.

A vector is a column, and a function of an array acts on each entry. Under Σᵢ or maxᵢ a vector is written by its
entries. An atom that has no rule here is written as a call of its name.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise

from balancing.notation import maths
from balancing.notation.constants import Constants
from balancing.notation.lettering import function, name_and_subscript, words
from balancing.notation.maths import Math, Precedence, call, chain, enclosed, number, over, power, times, total
from balancing.notation.symbols import Symbol, Symbols, described, own_label, split
from balancing.notation.tree import Tree, children, data_of, kind, plain_number
from balancing.support.arrays import Array
from balancing.support.bases import are_same
from balancing.support.internals import geo_mean_weights, value_of

LONGEST_REPEAT = 10  # characters. A longer part that occurs twice gets a letter, and is written out once.
MOST_LISTED = 6  # positions in an index. More get a letter.
# What a user types, where that is not the name of CVXPY's class.
TYPED = {"Pnorm": "norm", "normNuc": "nuclear_norm", "GeoMean": "geo_mean", "MulExpression": "matmul"}
TYPED |= {name: name.lower() for name in ("Sum", "Prod", "Trace", "Hstack", "Vstack", "Concatenate")}
TYPED |= {"diag_mat": "diag", "diag_vec": "diag"}
SIGMA, ONES = Math("Σ", r"\sum"), Math("𝟏", r"\mathbf{1}", varies=True)
RELATIONS = {"=": "=", "≤": r"\leq", "≥": r"\geq", "⪰": r"\succeq"}
AGAINST_ZERO = {"Zero": "=", "NonPos": "≤", "NonNeg": "≥", "PSD": "⪰"}
EXP, LOG = function("exp"), function("log")

Product = Callable[[Math, Math], Math]
# The atoms that act on each entry. A rule is given the product to use, and then the arguments.
ENTRYWISE: dict[str, Callable[..., Math]] = {
    "AddExpression": lambda _, *terms: total(terms),
    "NegExpression": lambda _, x: -x,
    "multiply": lambda product, x, y: product(x, y),
    "DivExpression": lambda _, x, y: over(x, y) if y.varies else maths.scaled(x, maths.ONE, y),
    "abs": lambda _, x: enclosed(abs(x), "||"),
    "log1p": lambda _, x: call(LOG, total([maths.ONE, x])),
    "logistic": lambda _, x: call(LOG, total([maths.ONE, call(EXP, x)])),
    "xexp": lambda product, x: product(x, call(EXP, x)),
    "entr": lambda product, x: -product(x, call(LOG, x)),
    "rel_entr": lambda product, x, y: product(x, call(LOG, over(x, y))),
    "kl_div": lambda product, x, y: total([product(x, call(LOG, over(x, y))), -x, y]),
    "maximum": lambda _, *args: call(function("max"), *args),
    "minimum": lambda _, *args: call(function("min"), *args),
}


def relation(left: Math, sign: str, right: Math) -> Math:
    return maths.joined([left, right], f"\n{sign} ", f"\n{RELATIONS[sign]} ")


def _picking(key: Array) -> str:
    """The label of an array that is an index."""
    return {"b": ": 1 for each entry that is picked", "f": ""}.get(key.dtype.kind, ": positions")


def _identity(setting: Any) -> Hashable:
    """What tells a variable, a parameter or an atom's setting from any other. NumPy abridges a long array."""
    if isinstance(setting, cp.Expression):
        return plain_number(setting) or id(setting)
    return id(setting) if "..." in repr(setting) else repr(setting)


def _reduced(top: float, bottom: float) -> tuple[float, float]:
    """A fraction as one number, if its digits are exact: 1/0.1 is 10. But 1/4 and 2/3 stay."""
    short = float(f"{top / bottom:.6g}")
    is_exact = math.isclose(short, top / bottom)
    return (short, 1) if is_exact and (top != 1 or abs(short) >= 1) else (top, bottom)


class Writer:
    """Writes the parts of one problem, with the same symbols throughout.

    Args:
        roots: The problem, and any further expressions that will be written.
        named: Arrays and expressions, each after its label. An expression's label here wins over its own.
        suffixes: What ends the subscripts of some labelled expressions, by their ids.

    Attributes:
        definitions: What each part that got a letter stands for.
    """

    def __init__(self, roots: Sequence[Any], named: Sequence[tuple[str, Any]], suffixes: Mapping[int, str] = {}):
        self._tree = tree = Tree(roots)
        self._suffixes, self._sums = suffixes, [each for _, each in named if kind(each) == "AddExpression"]
        self._varying: dict[int, Symbol | None] = {}  # in the loop that is being written, each with its symbol if any
        self._given = {id(each): label for label, each in named if isinstance(each, cp.Expression)}
        arrays = [(label, each) for label, each in named if not isinstance(each, cp.Expression)]
        constants = [each for each in tree.expressions if isinstance(each, cp.Constant) and each.shape]
        arrays += [(self._label(each), value_of(each)) for each in constants if self._label(each)]
        self.symbols = Symbols([*map(self._label, tree.expressions), *(label for label, _ in named)])
        self.definitions: dict[Symbol, Math] = {}
        self._constants, self._symbol_of = Constants(self.symbols, arrays), dict[int, Symbol]()
        self._depth = 0  # of sums within sums
        self._rows = {rows: self._arm_of(rows) for rows in sorted(tree.row_counts, key=self._arm_of)}
        # Variables have the first claim on their names.
        for node in [*(each for each in tree.expressions if isinstance(each, cp.Variable)), *tree.deep]:
            self._symbol(node)

    def _label(self, node: cp.Expression) -> str:
        return self._given.get(id(node)) or own_label(node)

    def _arm_of(self, rows: int) -> str:
        """The subscript of the one arm that has this many weights, or ""."""
        labels = [split(self._label(node)) for node in self._tree.expressions if node.shape == (rows,)]
        symbols = [name_and_subscript(name) for name, meaning in labels if meaning]
        subscripts = {subscript for letter, subscript in symbols if letter.text == "w" and subscript}
        return subscripts.pop() if len(subscripts) == 1 else ""

    def objective(self, objective: cp.Minimize | cp.Maximize) -> Math:
        return self.whole(objective.args[0])

    def constraint(self, constraint: cp.Constraint) -> Math:
        name, args = kind(constraint), constraint.args
        if name in ("Equality", "Inequality"):
            left, right = (self._broadcast(each, constraint.shape, "") for each in args)
            if name == "Inequality" and not args[0].variables():
                return relation(right, "≥", left)
            return relation(left, "=" if name == "Equality" else "≤", right)
        if name == "PSD" and kind(args[0]) == "AddExpression":  # X − t would be read as X − t I
            terms = [self.whole(each) for each in args[0].args if self._write(each, "").text != "0"]
            return relation(total(terms), "⪰", maths.ZERO)
        if name in AGAINST_ZERO:
            return relation(self.whole(args[0]), AGAINST_ZERO[name], maths.ZERO)
        if name == "SOC" and args[1].ndim == 1:
            return relation(enclosed(self.whole(args[1]), "‖‖"), "≤", self.whole(args[0]))
        return self._by_name(constraint, list(map(self.whole, args)), (constraint.get_data() or [])[:-1])

    def form(self, constraint: cp.Constraint) -> Hashable:
        """What the constraints that a loop has built have in common: all but their data."""
        tree = Tree([constraint])
        if tree.deep or kind(constraint) not in ("Equality", "Inequality"):
            return constraint
        places = {id(node): place for place, node in enumerate(tree.expressions)}
        form: list[Hashable] = [kind(constraint), *(places[id(each)] for each in constraint.args)]
        for node in tree.expressions:
            form += [type(node), self._label(node), node.ndim, node.size > 1]
            form += [places.get(id(each), id(each)) for each in children(node)]
            data = data_of(node)
            if data is None:
                form += map(_identity, (node.get_data() or []) if node.args else [node])
            else:  # one mask may pick from two arrays
                form.append(
                    places.setdefault(id(node.key), len(places)) if node.args else self._constants.name_of(data)
                )
        return tuple(form)

    def loop(self, constraints: Sequence[cp.Constraint]) -> Math:
        """Constraints of one form as one, in which whatever differs has the subscript k."""
        k, count = self.symbols.indices[-1], len(constraints)
        for node, *others in zip(*(Tree([each]).expressions for each in constraints), strict=True):
            first, *rest = values = list(map(data_of, [node, *others]))
            if first is not None and not all(are_same(first, each) for each in rest):
                label = _picking(first) if node.args else self._label(node) or self._constants.name_of(first)
                self._varying[id(node.key if node.args else node)] = self._constants.family(values, label)
            if any(id(each) in self._varying for each in [*node.args, getattr(node, "key", None)]):
                self._varying[id(node)] = self._part(node, k) if self._label(node) else None
        formula = self.constraint(constraints[0])
        self._varying.clear()
        rounds = Math(f"{k} = 1, …, {count}", rf"\quad {k} = 1, \ldots, {count}")
        return maths.joined([formula, rounds], ",\n", ",\n")

    def whole(self, node: cp.Expression) -> Math:
        """An expression with its shape: a number that fills an array is written with a vector of ones."""
        found = self._write(node, "")
        if found.varies or node.size <= 1:
            return found
        if node.ndim > 2:
            return call(words("full"), self._setting(node.shape), found)
        rows, columns = (*node.shape, 1)[:2]
        column, row = maths.subscripted(ONES, str(rows)), maths.transposed(maths.subscripted(ONES, str(columns)))
        return times(found, column if columns == 1 else row if rows == 1 else chain(column, row))

    def _write(self, node: cp.Expression, index: str) -> Math:
        """The expression, or with an index one entry of a vector."""
        index = index if node.size > 1 else ""
        if id(node) in self._varying:
            symbol = self._varying[id(node)]
            return self.symbols.use(symbol, index) if symbol else self._atom(node, index)
        if isinstance(node, cp.Constant):
            return self._constants.written(value_of(node), index, self._label(node), self._suffixes.get(id(node), ""))
        if id(node) not in self._symbol_of and children(node) and not self._gets_letter(node):
            return self._atom(node, index)
        return self.symbols.use(self._symbol(node), index)

    def _gets_letter(self, node: cp.Expression) -> bool:
        if self._label(node):
            return True
        return self._tree.uses[id(node)] > 1 and len(self._atom(node, "").text) > LONGEST_REPEAT

    def _symbol(self, node: cp.Expression) -> Symbol:
        if id(node) not in self._symbol_of:
            label = self._label(node)
            if isinstance(node, cp.Variable):
                symbol = self.symbols.new(label, "variable", node.shape, None if node.shape else node.value)
                symbol = replace(symbol, meaning=described(node, symbol.meaning))
            elif not children(node):
                symbol = self.symbols.new(label, "parameter", node.shape, node.value)
            else:
                symbol = self._part(node)
            self._symbol_of[id(node)] = symbol
        return self._symbol_of[id(node)]

    def _part(self, node: cp.Expression, index: str = "") -> Symbol:
        """A part that was built twice, as by two calls of `arm.gap`, has one symbol."""
        label, definition = self._label(node), self._atom(node, "")
        for symbol, known in self.definitions.items():
            if (symbol.label, symbol.shape, known) == (label, node.shape, definition):
                return symbol
        symbol = self.symbols.new(label, "part", node.shape, None, self._suffixes.get(id(node), "") + index)
        self.definitions[symbol] = definition
        return symbol

    def _atom(self, node: Any, index: str) -> Math:
        name, args = kind(node), node.args
        if name == "Promote" or isinstance(node, Wrap) or (name in ("conj", "real") and args[0].is_real()):
            return self._write(args[0], index)
        if name == "broadcast_to":
            return self._broadcast(args[0], node.shape, index)
        if name == "reshape" and (node.size == 1 or args[0].shape == node.shape):
            return self._write(args[0], index)
        if name in ENTRYWISE or (name and isinstance(node, Elementwise)):
            return self._entrywise(node, index)
        found = self._not_entrywise(node) or self._by_name(node, list(map(self._argument, children(node))))
        found = replace(found, varies=node.size > 1)
        if not index:
            return found
        is_indexed = found.precedence == Precedence.ATOM and found.text.endswith("]")
        base = abs(found) if is_indexed else enclosed(abs(found), "()")
        return replace(maths.subscripted(base, index), is_negative=found.is_negative)

    def _entrywise(self, node: Any, index: str) -> Math:
        name = kind(node)

        def product(left: Math, right: Math) -> Math:
            if left.varies and right.varies and not index:
                return maths.entrywise(left, right)
            goes_first = not right.varies and (left.varies or abs(right).text[0].isdecimal())
            return times(right, left) if goes_first else times(left, right)

        if self._factor(node):
            return self._scaled(node, index)
        args = [self._broadcast(each, node.shape, index) for each in self._terms(node)]
        if name == "Power":
            return power(args[0], self._setting(node.get_data()[0]))
        return ENTRYWISE[name](product, *args) if name in ENTRYWISE else self._by_name(node, args)

    def _terms(self, node: Any) -> list[cp.Expression]:
        """An atom's arguments. CVXPY merges a sum into a sum around it, so a named one is put together again."""
        args = list(node.args)
        if kind(node) == "AddExpression":
            for named, start in itertools.product(self._sums, range(len(args))):
                run = slice(start, start + len(named.args))
                fixed = [id(each) for each in args[run] if id(each) not in self._varying]
                if len(named.args) < len(node.args) and fixed == list(map(id, named.args)):
                    args[run] = [named]
        return args

    def _factor(self, node: Any) -> tuple[cp.Expression, int, cp.Expression] | None:
        """A plain number that multiplies (1) or divides (−1) an expression, that sign, and the expression."""
        for place, sign in {"multiply": [(0, 1), (1, 1)], "DivExpression": [(1, -1)]}.get(kind(node), []):
            factor, value = node.args[place], plain_number(node.args[place])
            if value and np.isreal(value) and self._write(factor, "") == number(value):
                return factor, sign, node.args[1 - place]
        return None

    def _scaled(self, node: Any, index: str) -> Math:
        """An expression times some plain numbers, which are gathered into one fraction."""
        numbers, sizes, rest = {1: 1.0, -1: 1.0}, Counter[Math](), node
        while (found := self._factor(rest)) and (rest is node or not self._gets_letter(rest)):
            factor, sign, rest = found
            size = self._size(factor)
            if size:
                sizes[size] += sign
            else:
                numbers[sign] *= plain_number(factor)
        top, bottom = map(number, _reduced(*numbers.values()))
        for size, count in sizes.items():
            raised = size if abs(count) == 1 else power(size, number(abs(count)))
            top = times(top, raised) if count > 0 else top
            bottom = times(bottom, raised) if count < 0 else bottom
        return maths.scaled(self._broadcast(rest, node.shape, index), top, bottom)

    def _broadcast(self, node: cp.Expression, shape: tuple[int, ...], index: str) -> Math:
        """An argument that NumPy's rules repeat to fill a shape."""
        found = self._write(node, index)
        if node.shape == shape or not found.varies:
            return found
        if len(shape) != 2:
            return call(words("broadcast"), found, self._setting(shape))
        if node.shape == (shape[0], 1):
            return chain(found, maths.transposed(ONES))
        row = maths.transposed(found) if node.ndim == 1 else found
        return chain(ONES, row) if shape[0] > 1 else row

    def _not_entrywise(self, node: Any) -> Math | None:
        """The usual notation for an atom, if it has one."""
        name, first = kind(node), node.args[0]
        if name in ("index", "special_index"):
            key = node.get_data()[-1]
            indices = maths.joined(map(self._setting, key if isinstance(key, tuple) else [key]), ", ", ", ")
            array = self.whole(first).at(Precedence.ATOM)
            return maths.joined([array, enclosed(indices, "[]")], "", "", Precedence.ATOM)
        if not name or any(getattr(each, "ndim", 0) > 2 for each in (node, *node.args)):
            return None
        if name == "MulExpression":
            return self._product(node, *node.args)
        if name == "transpose" and node.get_data() in ([None], [(1, 0)], [[1, 0]]):
            return maths.transposed(self.whole(first)) if first.ndim == 2 else self.whole(first)
        if name == "reshape":
            return self._reshaped(self.whole(first), first.shape, node.shape, node.order)
        if name == "QuadForm" and first.is_real():
            x = self.whole(first)
            return None if first.size == 1 else chain(chain(maths.transposed(x), self.whole(node.args[1])), x)
        if name in ("Hstack", "Concatenate") and node.ndim == 1 and all(each.ndim <= 1 for each in node.args):
            return enclosed(maths.joined(map(self.whole, node.args), ";\n", ";\n"), "[]")
        return self._reduction(node) if node.size == 1 else None

    def _reduction(self, node: Any) -> Math | None:
        """An atom that takes all the entries of an array to one number."""
        name, first = kind(node), node.args[0]
        if name in ("Sum", "max", "min"):
            if first.size == 1:
                return self._write(first, "")
            if first.ndim > 1:
                return None
            if name == "Sum" and kind(first) == "multiply" and not self._gets_letter(first):
                factor, rest = first.args
                if kind(factor) == "Promote":  # a common factor goes before the sum
                    return times(self._write(factor, ""), self._running(SIGMA, first.size, [rest]))
            return self._running(SIGMA if name == "Sum" else function(name), first.size, [first])
        if name not in ("Pnorm", "norm1", "norm_inf", "quad_over_lin"):
            return None
        inner = abs(self.whole(first))
        norm = enclosed(call(words("vec"), inner) if first.ndim == 2 and min(first.shape) > 1 else inner, "‖‖")
        if name == "quad_over_lin":
            return over(power(norm, number(2)), self.whole(node.args[1]))
        order = self._setting(node.p if name == "Pnorm" else 1 if name == "norm1" else np.inf).unbroken()
        if order.text == "2":
            return norm
        if order.text.isdecimal():
            subscript = order.text.translate(maths.LOWERED)
        else:
            subscript = f"_{order.at(Precedence.ATOM).text}"
        return Math(norm.text + subscript.replace("_∞", "∞"), f"{norm.latex}_{{{order.latex}}}")

    def _running(self, sign: Math, length: int, factors: list[cp.Expression]) -> Math:
        """Σ, max or min over the entries of some vectors' product."""
        index = self.symbols.indices[self._depth % len(self.symbols.indices)]
        self._depth += 1
        *others, body = (self._write(each, index) for each in factors)
        self._depth -= 1
        body = times(others[0], body) if others else body
        if not body.varies:
            return times(number(length), body) if sign is SIGMA else body
        is_negative = body.is_negative and sign is SIGMA
        found = maths.operator(maths.subscripted(sign, index), -body if is_negative else body)
        return -found if is_negative else found

    def _product(self, node: Any, left: cp.Expression, right: cp.Expression) -> Math | None:
        if 1 in (left.size, right.size):
            scalar, other = (left, right) if left.size == 1 else (right, left)
            return times(self.whole(scalar), self._reshaped(self.whole(other), other.shape, node.shape, "F"))
        if left.ndim == right.ndim == 1:
            left, right = (right, left) if left.variables() and not right.variables() else (left, right)
            if not (right.is_affine() and self._write(left, "").varies):
                return self._running(SIGMA, left.size, [left, right])
        elif left.ndim == 1:
            left, right = right, left
        else:
            return chain(self.whole(left), self.whole(right))
        return chain(maths.transposed(self.whole(left)), self.whole(right))

    def _reshaped(self, found: Math, old: tuple[int, ...], new: tuple[int, ...], order: str) -> Math:
        before, after = ((*shape, 1, 1)[:2] for shape in (old, new))  # a vector is a column
        if before == after:
            return found
        if 1 in before and before == after[::-1]:
            return maths.transposed(found)
        if after[1] == 1:
            return call(words("vec"), found if order == "F" else maths.transposed(found))
        return call(words("reshape"), found, self._setting(new), self._setting(order))

    def _by_name(self, node: Any, args: list[Math], settings: Sequence[Any] | None = None) -> Math:
        """A call of the atom's name, with its settings after its arguments."""
        is_atom = isinstance(node, cp.atoms.atom.Atom) and kind(node) not in ("perspective", "SuppFuncAtom")
        settings = list((node.get_data() or []) if settings is None and is_atom else settings or [])
        if kind(node) == "GeoMean":
            settings[0] = geo_mean_weights(node)
        axis = getattr(node, "axis", None)
        if axis is not None and any(each is axis for each in settings):
            del settings[max(position for position, each in enumerate(settings) if each is axis)]
        skipped = (None, getattr(node, "max_denom", None))
        shown = [each for each in settings if not (isinstance(each, bool) or any(each is one for one in skipped))]
        args = [*args, *map(self._setting, shown)]
        if axis is not None:
            args.append(words(f"axis={axis}"))
        if getattr(node, "keepdims", False):
            args.append(words("keepdims=True"))
        return call(function(TYPED.get(kind(node), kind(node) or type(node).__name__)), *args)

    def _argument(self, node: Any) -> Math:
        """Some atoms hold constraints, or a whole problem."""
        if isinstance(node, cp.Constraint):
            return self.constraint(node)
        if isinstance(node, cp.Problem):
            sense = function("min" if isinstance(node.objective, cp.Minimize) else "max")
            return call(sense, self.objective(node.objective), *map(self.constraint, node.constraints))
        return self.whole(node)

    def _setting(self, value: Any) -> Math:
        """An exponent, a shape, an index, or whatever else an atom holds beside its arguments."""
        if isinstance(value, cp.Expression):
            return self.whole(value)
        if symbol := self._varying.get(id(value)):
            return self.symbols.use(symbol)
        if isinstance(value, int | float | Fraction | np.number):
            return number(float(value))
        if isinstance(value, slice):
            ends = ["" if each is None else str(each) for each in (value.start, value.stop, value.step)]
            text = ":".join(ends).removesuffix(":")
            return Math(text.replace("-", "−"), text.replace(":", "{:}"))
        if not np.iterable(value) or isinstance(value, str):
            return words("..." if value is Ellipsis else f"{value!s:.30}")
        entries = list(value)
        array = np.asarray(entries) if len(entries) > MOST_LISTED else None
        if array is None or array.dtype.kind not in "biuf":
            listed = maths.joined(map(self._setting, entries), ", ", ", ")
            return enclosed(listed, "()" if isinstance(value, tuple) else "[]")
        return self._constants.written(array, "", _picking(array))

    def _size(self, node: cp.Expression) -> Math | None:
        """A number as n or n², if it is a count of rows or the square of one. It may also be the sum of all counts."""
        value = plain_number(node)
        for rows, subscript in self._rows.items():
            if value in (rows, rows**2):
                size = self._constants.size(rows, subscript)
                return size if value == rows else power(size, number(2))
        if len(self._rows) > 1 and value == sum(self._rows):
            return total([self._constants.size(rows, subscript) for rows, subscript in self._rows.items()]).unbroken()
        return None
