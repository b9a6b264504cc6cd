"""How a declaration's numbers grow with the rows, so that a partition's problem can stand for its part of the whole.

On a block, `cp.mean` and `w.size` put the block's size where the whole arm's belongs. So we declare the problem on
the witness, repeated to several sizes, and find which power of the size each coefficient and bound follows. These
powers are the problem's *law*, and give each number's value in the whole arm. Every block has the witness's rows too,
so they show which factor takes the block's numbers to those values.

A number that follows no power, or that changes with the other rows, would give other weights than in memory. Such a
problem is refused.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from balancing.errors import DataError, Unspread, refuse_spread
from balancing.partitions.block import Block
from balancing.partitions.reading import Declaration, Reading
from balancing.solving.structured.structure import pick
from balancing.support.arrays import Array, is_repeated, is_same

# Which number (a name, or the place of one of the dual's matrices), and the place of its arm (None if it has no arm).
Key: TypeAlias = tuple[str | int, int | None]
# Each is a matrix, with a row for each of its arm's rows, or else one row. The terms' own is left out, as it is known.
Numbers: TypeAlias = dict[Key, Any]
# What a message calls each named number. Any other is a coefficient.
PLACES = {"lower": "a bound", "upper": "a bound", "stretch": "arm.w", "shift": "arm.w"}
PLACES |= {"weight": "the objective", "offset": "the objective", "ridge": "the objective"}
PLACES |= {"low": "a constraint's limit", "high": "a constraint's limit"}
CELLS = 1_000_000  # of the largest problem that is declared on the client
TRIED = 8  # columns of a matrix whose extreme rows are tried, beside any that the witness does not show
HALVES = np.arange(-4, 5) / 2  # powers to which a declaration may raise the base weights' mean, which is 1 in the whole


def numbers_of(reading: Reading) -> Numbers:
    """All the numbers in a problem's dual. An arm's weights are its entries of the variable × stretch + shift."""
    dual, loss, penalty = reading.dual, reading.dual.loss, reading.dual.penalty
    found: Numbers = {("scale", None): loss.matrix.scale[None], ("ridge", None): penalty.ridge[None]}
    for name, bound in (("low", penalty.lower), ("high", penalty.upper)):
        found[name, None] = np.where(np.abs(bound) < 1e-14 * dual.sizes, 0, bound)[None]  # round-off has no law
    for place, (arm, entries) in enumerate(zip(reading.arms, reading.entries, strict=True)):
        rows = entries.span
        own = {name: pick(getattr(loss, name), rows) for name in ("weight", "lower", "upper", "offset")}
        own |= {"stretch": entries.scale, "shift": entries.offset}
        # The weights' total is fixed, so only the differences between the rows' costs count.
        costs, stretch = own["offset"], entries.scale
        differences = costs - np.ravel(costs)[0] * (stretch / np.ravel(stretch)[0])
        is_other = np.abs(differences) > 1e-12 * np.abs(costs)
        own["offset"] = differences * is_other if np.any(is_other) else 0.0
        found |= {
            (name, place): np.broadcast_to(np.reshape(each, (-1, 1)), (arm.w.size, 1)) for name, each in own.items()
        }
        for number, matrix in enumerate(dual.blocks):
            if not is_same(matrix[rows], arm.lean_X):
                found[number, place] = matrix[rows]
    for key, values in found.items():
        if isinstance(values, np.ndarray) and np.isnan(values[:1] if is_repeated(values) else values.max()).any():
            raise DataError(f"{reading.title} has a missing value (NaN) in {_place(key)}.")
    return found


class _Shown(NamedTuple):
    """One of the `Numbers`, as the witness shows it."""

    values: Array
    peaks: Array  # by column, the row where it is largest
    powers: Array  # by arm and column, the power of that arm's size which it follows

    @classmethod
    def of(cls, values: Array, longer: list[Array | None]) -> "_Shown":
        """`longer` has for each arm the values where that arm is twice as long."""
        peaks = np.abs(_finite(values)).argmax(axis=0)
        others = (each if each is not None and each.shape == values.shape else values for each in longer)
        powers = _finite(np.log2([_at(each, peaks) / _at(values, peaks) for each in others]))
        nearest = np.round(powers * 60) / 60  # a simple fraction, without its round-off
        return cls(values, peaks, np.where(np.abs(powers - nearest) < 1e-8, nearest, powers))

    def growth(self, ratios: Array) -> Array:
        """By column, the factor by which it grows as the arms' sizes are multiplied by these ratios."""
        return np.exp(np.log(ratios) @ self.powers)


@dataclass(frozen=True, eq=False)
class Law:
    """`shown` has the numbers where the arms have `sizes` rows. In the whole study they have `counts`."""

    declaration: Declaration
    shown: dict[Key, _Shown]
    sizes: Array
    counts: Array

    @classmethod
    def of(cls, declaration: Declaration, witness: Block, doubled: Reading) -> Self:
        """Find the law, and try it out. `doubled` was declared on the witness with each arm's rows twice over."""
        labels, every = declaration.labels, _every_row(witness)
        lengths, numbers = [witness.borrowed[label] for label in labels], numbers_of(doubled)
        twice = dict.fromkeys(labels, 2)
        longer = [_declared(declaration, witness, every, twice | {label: 4}) for label in labels]
        first = _on_first_rows(numbers, lengths)
        shown = {key: _Shown.of(values, [each.get(key) for each in longer]) for key, values in first.items()}
        law = cls(declaration, shown, 2 * np.array(lengths), np.array([witness.counts[label] for label in labels]))
        law.check(witness, numbers)
        return law

    def check(self, witness: Block, doubled: Numbers) -> None:
        """Raise unless the law holds for other selections of the witness's rows."""
        declaration, labels, every = self.declaration, self.declaration.labels, _every_row(witness)
        # A row's numbers must not depend on which other rows there are.
        for side in (0, 1):
            rows = {group: _half(own, side) for group, own in every.items()}
            try:
                found = _declared(declaration, witness, rows, dict.fromkeys(labels, 3))
            except Unspread:
                raise
            except DataError:  # a user's code may fail on so few rows. The partitions are checked too.
                continue
            halves = [rows[label] for label in labels]
            self._multiples(found, halves, [3 * len(each) for each in halves], np.ones(1))
        # Nor on which rows come before it.
        later = {key: np.array(each if key[1] is None else each[len(each) // 2 :]) for key, each in doubled.items()}
        self._multiples(later, [every[label] for label in labels], list(self.sizes), np.ones(1))
        # A formula may change its form at some size, as min(n / 100, 50) does. So try the true one, or a large one.
        most = CELLS // (len(labels) * len(witness.terms))
        rows = every | {label: np.resize(every[label], min(witness.counts[label], most)) for label in labels}
        if all(len(rows[label]) > 4 * len(every[label]) for label in labels):
            self.factors(block := witness.picked(rows), numbers_of(declaration.read(block)))

    def growth(self, key: Key) -> Array:
        """What takes a number from the witness to the whole study, by column."""
        return self.shown[key].growth(self.counts / self.sizes) if key in self.shown else np.ones(1)

    def whole(self, key: Key) -> Array:
        """A number as it is in the whole problem, on the witness's rows."""
        return self.shown[key].values * self.growth(key)

    def factors(self, block: Block, numbers: Numbers) -> dict[Key, Array]:
        """What takes each of a block's numbers to the whole study, by column."""
        found = self._multiples_in(block, numbers)
        self._check_extremes(block, numbers, found)
        return {key: self.growth(key) / each for key, each in found.items()}

    def _multiples_in(self, block: Block, numbers: Numbers) -> dict[Key, Array]:
        labels = self.declaration.labels
        borrowed = [block.borrowed[label] for label in labels]
        means = np.array([block.base(block.groups[label]).mean() for label in labels])
        rows = [np.arange(count) for count in borrowed]
        return self._multiples(_on_first_rows(numbers, borrowed), rows, list(map(block.count, labels)), means)

    def _multiples(self, found: Numbers, rows: list[Array], sizes: list[int], means: Array) -> dict[Key, Array]:
        """By column, each number's multiple of what the witness has shown. Raises unless the law explains it.

        By arm: the numbers were `found` on these `rows` of the witness, in an arm of these `sizes`, whose base weights
        had these `means`.
        """
        widths = {key: each.shape[1] for key, each in found.items()}
        if widths != {key: len(each.peaks) for key, each in self.shown.items()}:
            raise self._refusal("the number of its constraints")
        multiples = {}
        for key, shown in self.shown.items():
            expected = shown.values if key[1] is None else shown.values[rows[key[1]]]
            slack = 1e-9 * np.abs(_finite(_at(shown.values, shown.peaks)))
            multiple, growth = np.full(len(slack), np.nan), shown.growth(sizes / self.sizes)
            for extra in dict.fromkeys([1.0, *np.power.outer(means, HALVES).flat]):
                scaled = found[key] / (growth * extra)
                agrees = ((scaled == expected) | (np.abs(scaled - expected) <= slack)).all(axis=0)
                multiple = np.where(np.isnan(multiple) & agrees, growth * extra, multiple)
                if not np.isnan(multiple).any():
                    break
            else:
                raise self._refusal(_place(key))
            multiples[key] = multiple
        return multiples

    def _check_extremes(self, block: Block, numbers: Numbers, found: dict[Key, Array]) -> None:
        """Raise if a block's extreme rows get other numbers when they are declared without its other own rows.

        The witness alone cannot show this, as it may have no row in a tail, or in a rare group.
        """
        labels, tried = self.declaration.labels, []
        for key, shown in self.shown.items():
            if key[1] is not None and not is_repeated(numbers[key]):
                peak = _at(shown.values, shown.peaks)
                for column in np.flatnonzero((peak == 0) | np.isinf(peak) | (np.arange(len(peak)) < TRIED)):
                    values = numbers[key][:, column]
                    tried += [(key, labels[key[1]], column, int(row)) for row in (values.argmin(), values.argmax())]
        if not tried:
            return
        rows = _every_row(block)
        for label in labels:
            extreme = np.unique([row for _, own, _, row in tried if own == label] or [0])
            rows[label] = np.append(rows[label], np.tile(extreme, 1 + 3 * len(rows[label]) // len(extreme)))
        again = numbers_of(self.declaration.read(apart := block.picked(rows)))
        multiples = self._multiples_in(apart, again)
        for key, label, column, row in tried:
            there = again[key][int((rows[label] == row).argmax())][column] / multiples[key][column]
            slack = 1e-9 * np.abs(_finite(self.shown[key].values[:, column])).max()
            if not np.isclose(there, numbers[key][row][column] / found[key][column], rtol=1e-9, atol=slack):
                raise self._refusal(f"{_place(key)} that few rows have")

    def _refusal(self, what: str) -> Unspread:
        return refuse_spread(
            self.declaration.title,
            f"In its problem, {what} depends on other rows, as a median does, or on their number in another way than "
            "by one power. Work such a number out first, and give it as a constant. For a target's means, use "
            "arm.split().",
        )


def doubled_witness(witness: Block, labels: list[Hashable]) -> Block:
    """The witness with some arms' rows twice over. An arm of a single row would be read as a number."""
    return _repeated(witness, _every_row(witness), dict.fromkeys(labels, 2))


def _every_row(block: Block) -> dict[Hashable, Array]:
    """By group, the places of the witness's rows."""
    return {group: np.arange(count) for group, count in block.borrowed.items()}


def _repeated(witness: Block, rows: Mapping[Hashable, Array], times: Mapping[Hashable, int]) -> Block:
    return witness.picked({group: np.tile(own, times.get(group, 1)) for group, own in rows.items()})


def _declared(
    declaration: Declaration, witness: Block, rows: Mapping[Hashable, Array], times: Mapping[Hashable, int]
) -> Numbers:
    """The numbers of some of the witness's rows, where each arm has them several times over."""
    numbers = numbers_of(declaration.read(_repeated(witness, rows, times)))
    return _on_first_rows(numbers, [len(rows[label]) for label in declaration.labels])


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _place(key: Key) -> str:
    return PLACES.get(str(key[0]), "a coefficient")


def _at(values: Array, rows: Array) -> Array:
    return values[rows, np.arange(len(rows))]


def _on_first_rows(numbers: Numbers, counts: list[int]) -> Numbers:
    return {key: np.array(each if key[1] is None else each[: counts[key[1]]]) for key, each in numbers.items()}


def _half(rows: Array, side: int) -> Array:
    """One half of the rows, in whole pairs, as a pair's base weights have mean 1.

    The first pair is in both halves, because the costs are measured from the first row's.
    """
    middle = 2 + 2 * ((len(rows) - 2) // 4)
    return np.append(rows[:2], rows[middle:] if side else rows[2:middle])
