"""Names and users' words, as a terminal and LaTeX show them. Whatever they hold stays text."""

import re
import unicodedata

from balancing.notation.maths import Math

GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi"
)
GREEK_NAMES += " psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = dict(zip(GREEK_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
# These are written outside \text{}, because pdfLaTeX, KaTeX and MathJax do not agree on the escapes within it.
SIGNS = {letter: f"\\{name}" for name, letter in GREEK.items()} | {each: f"\\{each}" for each in "#$%&_{}"}
SIGNS |= {each: f"{{{each}}}" for each in "<>|"}
SIGNS |= {"\\": r"\backslash", "^": r"\hat{\ }", "~": r"{\sim}", "`": r"\grave{\ }", "−": "{-}", "‖": r"\Vert"}
SIGNS |= {"≤": r"{\leq}", "≥": r"{\geq}", "≠": r"{\neq}", "×": r"{\times}", "∞": r"\infty", "²": "{}^{2}"}
SIGNS |= {
    "≈": r"{\approx}",
    "±": r"{\pm}",
    "·": r"{\cdot}",
    "…": r"\ldots",
    "ᵀ": r"{}^{\top}",
    "⊙": r"{\odot}",
    "√": r"\surd",
}
SIGNS |= {"ℓ": r"\ell", "ϵ": r"\epsilon", "ϕ": r"\phi"} | {chr(0x2080 + k): f"{{}}_{{{k}}}" for k in range(10)}
PLAIN = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
OPENING = re.compile(r"(?<![^\s(\[])'")  # LaTeX would set it as a closing quotation mark
RUNS = re.compile(f"([{re.escape(''.join(SIGNS))}])|(?<=-)(?=-)")  # two hyphens in one run would become a dash


def words(text: object) -> Math:
    """Prose, on one line."""
    shown = "".join(" " if unicodedata.category(each).startswith("C") else each for each in str(text))
    shown = " ".join(shown.split())
    runs = (SIGNS.get(run) or rf"\text{{{run}}}" for run in RUNS.split(OPENING.sub("‘", shown)) if run)
    return Math(shown, "".join(f"{run} " if run[-1].isalpha() else run for run in runs))


def name_and_subscript(name: str) -> tuple[Math, str]:
    """A name as a symbol and its subscript: `beta_1` is β and "1". A word stays a word, and a phrase is quoted."""
    stem, subscript = name, ""
    found = re.fullmatch(r"([^\W\d_]+)_?([0-9]+)", name.translate(PLAIN))
    if found and (len(found[1]) == 1 or found[1] in GREEK):
        stem, subscript = found.groups()
    stem = GREEK.get(stem, stem)
    if stem in GREEK.values() or re.fullmatch("[A-Za-z]", stem):
        return Math(stem, SIGNS.get(stem, stem)), subscript
    word = words(stem)
    if stem.isidentifier():
        return Math(word.text, f"{{{word.latex}}}"), subscript
    return Math(f'"{word.text}"', rf"{{\text{{“}}{word.latex}\text{{”}}}}"), subscript


def function(name: str) -> Math:
    return Math(name, f"\\{name}") if name in ("exp", "log", "max", "min") else words(name)
