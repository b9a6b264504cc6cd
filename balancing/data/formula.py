"""Formulas. Formulaic parses them into products of columns and of code; the encoding is ours."""

import itertools
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from balancing.data.code import Code, first_line, translate
from balancing.data.frame import find
from balancing.errors import DataError
from balancing.support.limits import MAX_FORMULA_LENGTH, check_matrix

CATEGORICAL = re.compile(r"C\(\s*(?:`([^`]+)`|([^\W\d]\w*))\s*\)")


@dataclass(frozen=True)
class Source:
    """A column of the data, as it is or as a factor."""

    label: Hashable
    as_factor: bool = False


Product = tuple[Source | Code, ...]  # what a formula joins with colons, as in sex:I(age**2)


def sources_of(products: list[Product]) -> list[Source]:
    """The columns that some products read, directly or through code, each once."""
    parts = itertools.chain.from_iterable(products)
    found = ([part] if isinstance(part, Source) else map(Source, part.variables) for part in parts)
    return list(dict.fromkeys(itertools.chain.from_iterable(found)))


def labels_of(products: list[Product]) -> list[Hashable]:
    """The labels of the columns that some products read, as the user spelled them."""
    return list(dict.fromkeys(source.label for source in sources_of(products)))


def columns_of(frame: pd.DataFrame, products: list[Product]) -> frozenset[Hashable]:
    """The columns that some products read, as the frame spells them."""
    return frozenset(find(frame.columns, label) for label in labels_of(products))


def parse(formula: str, frame: pd.DataFrame, treatment: Hashable) -> list[Product]:
    """A formula's terms, without the intercept."""
    _check_size(formula, len(frame))
    left, right = sides(formula)
    if left.strip() not in ("", str(treatment).strip()):
        raise DataError(f"The formula may have only the treatment left of '~', not {left.strip()!r}.")
    terms = (tuple(part for _, part in term if part is not None) for term in read_terms(right, frame))
    return [term for term in terms if term]


def quoted(label: Hashable) -> str:
    """A column's label as a formula must spell it."""
    return str(label) if str(label).isidentifier() else f"`{label}`"


def sides(formula: str) -> tuple[str, str]:
    """What stands left and right of the '~'. Without one, all is on the right."""
    depth = 0
    for token in re.finditer(r"""`[^`]+`|'[^']*'|"[^"]*"|[(){}~]""", formula):
        depth += (token[0] in "({") - (token[0] in ")}")
        if token[0] == "~" and not depth:
            return formula[: token.start()], formula[token.end() :]
    return "", formula


def read_terms(formula: str, frame: pd.DataFrame) -> list[list[tuple[str, Source | Code | None]]]:
    """The terms of one side, as written. Each is a list of pairs: a label, and what it reads (None for a number)."""
    from formulaic import Formula

    _check_size(formula, len(frame))
    if re.search(r"[|~]|(?<![\w.)])\.(?![\w.])", re.sub(r"`[^`]*`|\{.*\}|\w\(.*\)", "x", formula)):
        raise DataError("A formula here has one part, with no '|' and no '.': list the covariates, joined by '+'.")
    text, names = _without_backticks(formula)
    number = re.search(r"`([01])`", text)
    if number:  # formulaic would take it for the intercept
        raise DataError(
            f"A formula cannot name the column {number[0]} in backticks. Write I({number[0]}), or rename it."
        )

    def read(factor: Any) -> tuple[str, Source | Code | None]:
        label = re.sub(r"_quoted\d+_", lambda name: f"`{names[name[0]]}`", factor.expr)
        if factor.eval_method.value == "lookup":
            return label, Source(factor.expr)
        match = CATEGORICAL.fullmatch(label)
        if match:
            return label, Source(match[1] or match[2], as_factor=True)
        return label, translate(label, factor.expr, names, frame) if factor.eval_method.value == "python" else None

    try:
        return [[read(factor) for factor in term.factors] for term in Formula(text, _ordering="none")]
    except Exception as error:  # the parser raises Python's own errors too
        raise DataError(
            f"Cannot read the formula {formula.strip()[:200]!r}: {first_line(error)} Put odd column names in "
            "`backticks`, or pass a list of columns."
        ) from None


def _without_backticks(formula: str) -> tuple[str, dict[str, str]]:
    """The formula with a stand-in for each name that its code has in backticks, and the name behind each.

    Formulaic would make stand-ins itself, but it mixes up similar names.
    """
    aliases: dict[str, str] = {}
    depth = 0  # of brackets, once inside code

    def swap(match: re.Match[str]) -> str:
        nonlocal depth
        token = match[0]
        if depth and token[0] == "`":
            return f" {aliases.setdefault(token[1:-1], f'_quoted{len(aliases)}_')} "
        if token == "{" or (token[-1] == "(" and (depth or token != "(")):
            depth += 1
        elif depth and token in ")}":
            depth -= 1
        return token

    return re.sub(r"""`[^`]+`|'[^']*'|"[^"]*"|\w?\(|[){}]""", swap, formula), {v: k for k, v in aliases.items()}


def _check_size(formula: str, rows: int) -> None:
    """Refuse a formula that may expand to too many terms. The parser would list them all before we could count."""
    if len(formula) > MAX_FORMULA_LENGTH:
        raise DataError(
            f"The formula has {len(formula):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Pass a list of columns."
        )
    skeleton = re.sub(r"`[^`]*`|\{[^{}]*\}|'[^']*'|\"[^\"]*\"", "x", formula)
    tokens = re.findall(r"[\w.]+\(?|\*\*|[-+*/:^()]", skeleton)
    terms, work = _expansion(tokens[::-1], depth=0)
    check_matrix("The formula", rows, terms, "Use fewer interactions.")
    if work > 200_000:
        raise DataError("The formula's power is too high to expand. Use a lower one, or DCB's degree.")


def _skip_call(tokens: list[str]) -> None:
    """Pop the tokens up to the end of a call. Its arguments are Python, and give one term."""
    depth = 1
    while tokens and depth:
        token = tokens.pop()
        depth += token.endswith("(") - (token == ")")


def _expansion(tokens: list[str], depth: int) -> tuple[int, int]:
    """Pop the tokens up to the end of a bracket, and return two upper bounds.

    The first is on the bracket's terms, and the second on the products that the parser forms for any one power in it.
    """
    # Numbers of terms: `total` in the finished summands, `product` in the present one, and `last` in its last operand.
    total, product, last, work, operator = 0, 0, 0, 0, "+"
    while tokens:
        token = tokens.pop()
        if token == ")":
            break
        if token in ("+", "-", "*", "/", ":", "**", "^"):
            operator = token
            continue
        size = 1
        if token == "(" and depth < 100:
            size, inner_work = _expansion(tokens, depth + 1)
            work = max(work, inner_work)
        elif token.endswith("("):
            _skip_call(tokens)
        if operator in ("**", "^"):
            power = min(int(token), 60) if token.isdigit() else 1
            if last == 1 and power > 1:
                raise DataError("In a formula, x**2 and x^2 mean x crossed with itself: x. Write a power as I(x**2).")
            grown = sum(math.comb(last, order) for order in range(1, power + 1))
            product, work = product // max(last, 1) * grown, max(work, last**power)
        elif operator in ("+", "-"):
            total, product = total + product, size if operator == "+" else 0
        else:
            product = {"*": product + size + product * size, "/": product + size}.get(operator, product * size)
        last, operator = size, "+"
    return total + product, work
