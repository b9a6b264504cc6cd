"""Evaluate a printed formula by the usual rules of notation, knowing nothing of the tree that it came from.

A value has four axes for the indices i to l, and then rows and columns. Anything that is ill formed raises.
"""

import re

import numpy as np

RAISED, LOWERED = "⁰¹²³⁴⁵⁶⁷⁸⁹", "₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₗ"
FUNCTIONS = {"log": np.log, "exp": np.exp, "max": np.maximum, "min": np.minimum}
OVER = {"Σ": np.sum, "sum": np.sum, "max": np.max, "min": np.min}
TOKEN = re.compile(r"\d+(?:\.\d+)?(?:e-?\d+)?|\[[−\d:, ]+\]|_\{[^{}]*\}|log|exp|max|min|vec|sum|\S")


def from_text(text):
    """One spelling for both notations. A bar opens if it follows a space or another opening sign."""
    while (opened := re.sub(r"(^|[\s(\[−/√⟨⟪])([|‖])", _opening, text, count=1)) != text:
        text = opened
    text = text.replace("|", "⟩").replace("‖∞", "‖_{∞}").replace("‖", "⟫")
    text = re.sub(f"[{RAISED}]+", lambda m: f"^({m[0].translate(str.maketrans(RAISED, '0123456789'))})", text)
    return re.sub(f"[{LOWERED}]+", lambda m: f"_{{{m[0].translate(str.maketrans(LOWERED, '0123456789ijkl'))}}}", text)


def _opening(found):
    return found[1] + {"|": "⟨", "‖": "⟪"}[found[2]]


def from_latex(code):
    spellings = {r"\bigl": "", r"\bigr": "", r"\lvert": "⟨", r"\rvert": "⟩", r"\lVert": "⟪", r"\rVert": "⟫", r"\,": " "}
    spellings |= {r"^{\top}": "ᵀ", r"\sum": "Σ", r"\odot": "⊙", r"\cdot": "·", r"\infty": "∞", r"\mathbf{1}": "𝟏"}
    spellings |= {"{:}": ":", "-": "−", r"\text{vec}": "vec", r"\text{sum}": "sum"} | {
        f"\\{name}": name for name in FUNCTIONS
    }
    for old, new in spellings.items():
        code = code.replace(old, new)
    code = re.sub(r"_\{([^{}]*)\}", r"_«\1»", code)
    groups = {r"\\tfrac\{([^{}]*)\}\{([^{}]*)\}": r"((\1)/(\2))"}
    groups |= {r"\\sqrt\{([^{}]*)\}": r"√(\1)", r"\^\{([^{}]*)\}": r"^(\1)"}
    while "{" in code:
        before = code
        for pattern, plain in groups.items():
            code = re.sub(pattern, plain, code)
        assert code != before, code
    return code.replace("«", "{").replace("»", "}")


def lifted(value):
    value = np.asarray(value, dtype=float)
    return value.reshape(1, 1, 1, 1, *(*value.shape, 1, 1)[:2])


def is_scalar(value):
    return value.shape[4:] == (1, 1)


def alike(first, second):
    assert is_scalar(first) or is_scalar(second) or first.shape[4:] == second.shape[4:]
    return first, second


class Reader:
    def __init__(self, formula, values):
        self.tokens, self.values = [*TOKEN.findall(formula), "end"], values

    def value(self):
        found = self.sum()
        assert self.tokens == ["end"] and found.shape[:4] == (1, 1, 1, 1), "an index was left unbound"
        return found[0, 0, 0, 0]

    def take(self, *tokens):
        return self.tokens.pop(0) if self.tokens[0] in tokens else None

    def sum(self):
        found = -self.term() if self.take("−") else self.term()
        while sign := self.take("+", "−"):
            found = (np.add if sign == "+" else np.subtract)(*alike(found, self.term()))
        return found

    def term(self):
        found = self.factor()
        while self.tokens[0] not in ("+", "−", ")", "]", "⟩", "⟫", ",", ";", "end"):
            sign, right = self.take("/", "⊙", "·"), self.factor()
            if sign in ("/", "⊙"):
                found = (np.divide if sign == "/" else np.multiply)(*alike(found, right))
            else:
                found = found * right if is_scalar(found) or is_scalar(right) else found @ right
        return found

    def factor(self):
        if self.tokens[0] in OVER and self.tokens[1].startswith("_"):
            over, axis, body = OVER[self.tokens.pop(0)], "ijkl".index(self.tokens.pop(0)[2]), self.term()
            assert body.shape[axis] > 1, "nothing to run over"
            return over(body, axis=axis, keepdims=True)
        found = self.atom()
        while True:
            if self.take("ᵀ"):
                found = found.swapaxes(4, 5)
            elif self.take("^"):
                found = found ** self.atom()
            elif self.tokens[0].startswith("_"):
                assert found.shape[5] == 1
                found = found.swapaxes(4, "ijkl".index(self.tokens.pop(0)[2]))
            elif len(self.tokens[0]) > 1 and self.tokens[0].startswith("["):
                matrix = found[0, 0, 0, 0]
                key = eval(f"np.s_{self.tokens.pop(0).replace('−', '-')}")
                found = lifted(matrix[key] if isinstance(key, tuple) else matrix[:, 0][key])
            else:
                return found

    def within(self, closing):
        found = [self.sum()]
        while self.take(",", ";"):
            found.append(self.sum())
        assert self.take(closing)
        return found

    def atom(self):
        token = self.tokens.pop(0)
        if token in FUNCTIONS or token in ("vec", "sum"):
            assert self.take("(")
            arguments = self.within(")")
            if token in OVER and len(arguments) == 1:
                return OVER[token](arguments[0], axis=(4, 5), keepdims=True)
            return lifted(arguments[0].ravel("F")) if token == "vec" else FUNCTIONS[token](*arguments)
        if token == "⟪":
            (inner,) = self.within("⟫")
            order = float(self.tokens.pop(0)[2:-1].replace("∞", "inf")) if self.tokens[0].startswith("_") else 2
            assert inner.shape[5] == 1
            return np.linalg.norm(inner, order, axis=4, keepdims=True)
        if token == "𝟏":
            return lifted(np.ones(int(self.tokens.pop(0)[2:-1])))
        if token == "[":
            return np.concatenate(self.within("]"), axis=4)
        if token == "√":
            return np.sqrt(self.atom())
        if token in "(⟨":
            (inner,) = self.within(")" if token == "(" else "⟩")
            return inner if token == "(" else np.abs(inner)
        return lifted(float(token) if token[0].isdigit() else self.values[token])
