"""Find the sample's level for one that a target spells in its own way."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

from balancing.data.text import folded

DECIMAL = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
DASHES = re.compile("[\u2010-\u2015\u2212]")


def loosely(level: Any) -> Hashable:
    """What is left of a label without its letter case, its spaces and its type."""
    text = str(folded(level)).casefold()
    if DECIMAL.fullmatch(text):
        return Decimal(text)
    return {"true": 1, "false": 0}.get(text, DASHES.sub("-", text).replace(" ", ""))


class Spelling:
    """The levels that a column has in the sample."""

    def __init__(self, levels: Sequence[Hashable]):
        self.levels = levels
        self._exact = {folded(level): code for code, level in enumerate(levels)}

    def codes(self, given: Any) -> list[int]:
        """The codes that a level may mean: that of the level which reads alike, or else all that match `loosely`."""
        code = self._exact.get(folded(given))
        return self._loose.get(loosely(given), []) if code is None else [code]

    @cached_property
    def _loose(self) -> dict[Hashable, list[int]]:
        found: dict[Hashable, list[int]] = {}
        for code, level in enumerate(self.levels):
            found.setdefault(loosely(level), []).append(code)
        return found


def respellings(ours: Sequence[Hashable], theirs: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    """The sample's level for each `folded` level of a target that differs from it only in case, spaces or type."""
    if set(theirs) <= set(ours):
        return {}
    spelling, found = Spelling(ours), {}
    for level in theirs:
        codes = spelling.codes(level)
        if len(codes) == 1:
            found[folded(level)] = ours[codes[0]]
    # A level that is spelt in two ways may be two levels, and is left to the checks of the whole column.
    uses = Counter(found.values())
    return {key: level for key, level in found.items() if key != folded(level) and uses[level] == 1}
