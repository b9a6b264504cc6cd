"""Pieces of a formula, written for a terminal and for LaTeX at once, and the ways to join them.

Each piece knows how tightly it holds together, so that it gets brackets exactly where it needs them.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

# A line may break where a piece has a newline. Each tab after it stands for one pair of brackets around that place.
BREAK = re.compile(r"\n(\t*)")
RAISED, LOWERED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"), str.maketrans("0123456789ijkl", "₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₗ", ",")
LETTER = r"[^\WΑ-ωᵀᵢⱼₖₗ₀-₉⁰¹²³⁴-⁹]"  # of a name that is a word, and no single symbol
WORD = rf'(?:(?!\d){LETTER}{LETTER}++|")'
WORD_AT_END, WORD_AT_START = re.compile(f"{WORD}[ᵢⱼₖₗ₀-₉]*$"), re.compile(rf"{WORD}(?!\()")


class Precedence(IntEnum):
    """From loosely held to tightly held."""

    SUM = 0  # a + b
    OPERATOR = 1  # Σᵢ a, which takes in the whole product after it
    QUOTIENT = 2  # a/b and a ⊙ b
    PRODUCT = 3  # a b
    CHAIN = 4  # Aᵀb
    POWER = 5  # a²
    ATOM = 6  # a, (a + b) and log(a)


@dataclass(frozen=True)
class Math:
    """One piece of a formula.

    Attributes:
        is_negative: Whether a minus sign belongs before it. The sign is kept apart, so that two can cancel.
        varies: Whether it stands for different entries. A number that CVXPY has repeated to fill a vector does not.
    """

    text: str
    latex: str
    precedence: Precedence = Precedence.ATOM
    is_negative: bool = False
    varies: bool = False

    def __neg__(self) -> "Math":
        return replace(self, is_negative=not self.is_negative and self.text != "0")

    def __abs__(self) -> "Math":
        return replace(self, is_negative=False)

    def signed(self) -> "Math":
        """With its minus sign written out."""
        if not self.is_negative:
            return self
        size = abs(self).at(Precedence.OPERATOR)
        return Math(f"−{size.text}", f"-{size.latex}", Precedence.SUM, varies=self.varies)

    def at(self, precedence: Precedence) -> "Math":
        """As an operand that must hold together at least this tightly: in brackets, if it does not."""
        whole = self.signed()
        return whole if whole.precedence >= precedence else enclosed(whole, "()")

    def unbroken(self) -> "Math":
        """For a place in which LaTeX cannot break a line, such as an exponent."""
        whole = self.signed()
        return replace(whole, text=BREAK.sub(" ", whole.text), latex=BREAK.sub(" ", whole.latex))


ZERO, ONE = Math("0", "0"), Math("1", "1")


def number(value: complex) -> Math:
    """A number, to six significant digits."""
    if isinstance(value, complex):
        return total([number(value.real), times(number(value.imag), Math("𝐢", r"\mathbf{i}"))])
    if not np.isfinite(value):
        return Math("NaN", r"\mathrm{NaN}") if np.isnan(value) else Math("∞", r"\infty", is_negative=value < 0)
    size, is_negative = abs(float(value)), bool(value < 0)
    digits, _, exponent = (f"{size:.0f}" if size.is_integer() and size < 1e10 else f"{size:.6g}").partition("e")
    if not exponent:
        return Math(digits, digits, is_negative=is_negative)
    factor = "" if digits == "1" else rf"{digits} \cdot "
    return Math(f"{digits}e{int(exponent)}", f"{factor}10^{{{int(exponent)}}}", Precedence.PRODUCT, is_negative)


def joined(parts: Iterable[Math], text: str, latex: str, precedence: Precedence = Precedence.SUM) -> Math:
    """The parts with a sign between each two."""
    parts = [part.signed() for part in parts]
    texts, codes = (part.text for part in parts), (part.latex for part in parts)
    return Math(text.join(texts), latex.join(codes), precedence, varies=any(part.varies for part in parts))


def enclosed(inner: Math, brackets: str) -> Math:
    """Within "()", "[]", "||" or "‖‖"."""
    inner = inner.signed()
    left, right = {"||": (r"\lvert ", r"\rvert "), "‖‖": (r"\lVert ", r"\rVert ")}.get(brackets, tuple(brackets))
    if re.search(r"\\(sum|tfrac)|\(", inner.latex):
        left, right = rf"\bigl{left}", rf"\bigr{right}"
    text, latex = (each.replace("\n", "\n\t") for each in (inner.text, inner.latex))
    return Math(f"{brackets[0]}{text}{brackets[1]}", f"{left}{latex}{right}", varies=inner.varies)


def call(name: Math, *arguments: Math) -> Math:
    return joined([name, enclosed(joined(arguments, ",\n", ",\n"), "()")], "", "", Precedence.ATOM)


def total(terms: Sequence[Math]) -> Math:
    first, *others = [term for term in terms if term.text != "0"] or [ZERO]
    if not others:
        return first
    parts = [first]
    for term in others:
        size = abs(term).at(Precedence.OPERATOR) if term.is_negative else term
        text, latex = ("−", "-") if term.is_negative else ("+", "+")
        if size.text.startswith("−"):
            size = enclosed(size, "()")
        parts.append(replace(size, text=f"{text} {size.text}", latex=f"{latex} {size.latex}"))
    return joined(parts, "\n", "\n")


def times(left: Math, right: Math) -> Math:
    """The product of two numbers, or of a number and an array."""
    if left.is_negative or right.is_negative:
        product = times(abs(left), abs(right))
        return product if left.is_negative == right.is_negative else -product
    if "1" in (left.text, right.text):
        return right if left.text == "1" else left
    left = _closed(left.at(Precedence.POWER if left.precedence == Precedence.CHAIN else Precedence.PRODUCT))
    right = right if right.precedence == Precedence.OPERATOR else right.at(Precedence.PRODUCT)
    # Without a dot, a word before a bracket would read as a function, and two numbers as one.
    is_dotted = WORD_AT_END.search(left.text) or WORD_AT_START.match(right.text) or right.text[0] in "0123456789"
    signs = (" · ", r" \cdot ") if is_dotted else (" ", r"\, ")
    return joined([left, right], *signs, min(right.precedence, Precedence.PRODUCT))


def _closed(factor: Math) -> Math:
    """In text, a root or a caret at the end of a factor would seem to reach over the next."""
    return replace(factor, text=f"({factor.text})") if re.search(r"[√^][^\s()]*$", factor.text) else factor


def entrywise(left: Math, right: Math) -> Math:
    """The product of two arrays, entry by entry."""
    factors = [abs(each).at(Precedence.POWER) for each in (left, right)]
    product = joined(factors, " ⊙ ", r" \odot ", Precedence.QUOTIENT)
    return product if left.is_negative == right.is_negative else -product


def chain(left: Math, right: Math) -> Math:
    """The matrix product."""
    first, second = _closed(abs(left).at(Precedence.CHAIN)), abs(right).at(Precedence.CHAIN)
    if second.text.startswith("|"):  # the bar could be taken for a closing one
        second = enclosed(second, "()")
    if first.text.endswith("ᵀ") or not (WORD_AT_END.search(first.text) or re.match(WORD, second.text)):
        product = joined([first, second], "", " ", Precedence.CHAIN)
    else:  # two names would run together
        product = joined([first, second], " · ", r" \cdot ", Precedence.QUOTIENT)
    return product if left.is_negative == right.is_negative else -product


def over(top: Math, bottom: Math) -> Math:
    if bottom.text == "1":
        return -top if bottom.is_negative else top
    operands = [abs(each).at(Precedence.POWER) for each in (top, bottom)]
    quotient = joined(operands, "/", " / ", Precedence.QUOTIENT)
    return quotient if top.is_negative == bottom.is_negative else -quotient


def scaled(body: Math, top: Math, bottom: Math) -> Math:
    """The body times a fraction: w/n for a single symbol, and else (1/n) Xᵀw."""
    is_single = top.text == "1" and body.precedence == Precedence.ATOM and not re.search("[(|‖]", body.text)
    if is_single or "1" in (body.text, bottom.text):
        return over(times(top, body), bottom)
    above, below = abs(top), abs(bottom).unbroken()
    latex = rf"\tfrac{{{above.latex}}}{{{below.latex}}}"
    factor = Math(f"({over(above, below).text})", latex, Precedence.POWER, top.is_negative != bottom.is_negative)
    return times(factor, body)


def power(base: Math, exponent: Math) -> Math:
    exponent = exponent.unbroken()
    if exponent.text == "0.5":
        base = base.unbroken()
        text = f"√{base.at(Precedence.ATOM).text}"
        return Math(text, rf"\sqrt{{{base.latex}}}", Precedence.POWER, varies=base.varies)
    raised = exponent.text.translate(RAISED) if exponent.text.isdecimal() else f"^{exponent.at(Precedence.ATOM).text}"
    base = base.at(Precedence.ATOM)
    return Math(base.text + raised, f"{base.latex}^{{{exponent.latex}}}", Precedence.POWER, varies=base.varies)


def transposed(matrix: Math) -> Math:
    if matrix.precedence == Precedence.POWER and matrix.text.endswith("ᵀ"):
        latex = matrix.latex.removesuffix(r"^{\top}")
        return replace(matrix, text=matrix.text[:-1], latex=latex, precedence=Precedence.ATOM)
    size = abs(matrix).at(Precedence.ATOM)
    return Math(f"{size.text}ᵀ", rf"{size.latex}^{{\top}}", Precedence.POWER, matrix.is_negative, size.varies)


def subscripted(base: Math, subscript: str) -> Math:
    """`subscript` has digits and the letters i to l, with a comma between two parts."""
    return replace(base, text=base.text + subscript.translate(LOWERED), latex=f"{base.latex}_{{{subscript}}}")


def operator(name: Math, body: Math) -> Math:
    """Σᵢ or maxᵢ, before the product that it runs over."""
    whole = joined([name, body.at(Precedence.OPERATOR)], " ", " ", Precedence.OPERATOR)
    return replace(whole, varies=False)


def lines(formula: Math, width: int) -> list[Math]:
    """The formula in lines of at most this many characters where it can be, broken within the fewest brackets."""
    formula = formula.signed()
    texts, codes = BREAK.split(formula.text), BREAK.split(formula.latex)
    pieces, depths = [Math(*each) for each in zip(texts[::2], codes[::2], strict=True)], list(map(len, texts[1::2]))
    found, start = [], 0
    while start < len(pieces):
        end = start + 1
        while end < len(pieces) and _length(pieces[start : end + 1]) <= width:
            end += 1
        if end < len(pieces):
            half_full = (index for index in range(end, start, -1) if _length(pieces[start:index]) > width / 2)
            end = min(half_full, key=lambda index: depths[index - 1], default=end)
        found.append(joined(pieces[start:end], " ", " "))
        start = end
    return found


def _length(pieces: Sequence[Math]) -> int:
    return len(" ".join(piece.text for piece in pieces))
