"""How a declaration's numbers grow with the rows, so that a partition's problem can stand for its part of the whole.

`cp.mean` and `w.size` put a partition's size where the arm's belongs. We declare the problem on the witness at several
sizes, and find each number's power of the size. That gives its value in the whole arm, and the witness's rows then
give each partition the factor that takes its numbers there. A number that follows no power, or that changes with the
other rows, would give other weights than in memory. It is refused.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from balancing.errors import DataError, Unspread, refuse_spread
from balancing.solving.structured.structure import pick
from balancing.spread.block import Block
from balancing.spread.reading import Declaration, Reading
from balancing.support.arrays import Array, is_repeated, is_same

# A name, or a matrix's place, and the place of its arm; None if it has no rows.
Key: TypeAlias = tuple[str | int, int | None]
Numbers: TypeAlias = dict[Key, Any]  # each is a matrix. The terms' own is left out, as it is known.
PLACES = {"lower": "a bound", "upper": "a bound", "stretch": "arm.w", "shift": "arm.w", "scale": "a coefficient"}
PLACES |= {"weight": "the objective", "offset": "the objective", "ridge": "the objective"}
PLACES |= {"low": "a constraint's limit", "high": "a constraint's limit"}
CELLS = 1_000_000  # of the largest problem that is declared on the client
TRIED = 8  # columns of a matrix whose extreme rows are tried, beside any that the witness does not show
HALVES = np.arange(-4, 5) / 2  # powers to which a declaration may raise the base weights' mean, which is 1 in the whole


def numbers_of(reading: Reading) -> Numbers:
    dual, loss, penalty = reading.dual, reading.dual.loss, reading.dual.penalty
    found: Numbers = {("scale", None): loss.matrix.scale[None], ("ridge", None): penalty.ridge[None]}
    for name, bound in (("low", penalty.lower), ("high", penalty.upper)):
        found[name, None] = np.where(np.abs(bound) < 1e-14 * dual.sizes, 0, bound)[None]  # round-off has no law
    for place, (arm, entries, rows) in enumerate(zip(reading.arms, reading.entries, reading.spans, strict=True)):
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
    """One number on the witness. By column, `peaks` has the row where it is largest. `powers` has a row an arm."""

    values: Array
    peaks: Array
    powers: Array

    def growth(self, ratios: Array) -> Array:
        return np.exp(np.log(ratios) @ self.powers)


@dataclass(frozen=True, eq=False)
class Law:
    """`shown` has the numbers where the arms have `sizes` rows. In the whole study they have `counts`."""

    declaration: Declaration
    shown: dict[Key, _Shown]
    sizes: Array
    counts: Array

    @classmethod
    def of(cls, declaration: Declaration, witness: Block) -> Self:
        labels, every = declaration.labels, {group: np.arange(count) for group, count in witness.borrowed.items()}

        def declared(rows: Mapping[Hashable, Array], times: Mapping[Hashable, int]) -> Numbers:
            block = witness.picked({group: np.tile(own, times.get(group, 1)) for group, own in rows.items()})
            return _on_first_rows(numbers_of(declaration.read(block)), [len(rows[label]) for label in labels])

        most = CELLS // (len(labels) * len(witness.terms))
        twice = dict.fromkeys(labels, 2)  # a single row would be read as a number
        first, longer = declared(every, twice), [declared(every, twice | {label: 4}) for label in labels]
        shown = {}
        for key, values in first.items():
            peaks = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).argmax(axis=0)
            others = (each[key] if key in each and each[key].shape == values.shape else values for each in longer)
            powers = np.nan_to_num(
                np.log2([_at(each, peaks) / _at(values, peaks) for each in others]), posinf=0, neginf=0
            )
            nearest = np.round(powers * 60) / 60
            shown[key] = _Shown(values, peaks, np.where(np.abs(powers - nearest) < 1e-8, nearest, powers))
        sizes = np.array([2 * witness.borrowed[label] for label in labels])
        law = cls(declaration, shown, sizes, np.array([witness.counts[label] for label in labels]))
        for side in (0, 1):
            rows = {group: _half(own, side) for group, own in every.items()}
            try:
                found = declared(rows, dict.fromkeys(labels, 3))
            except DataError as error:  # a user's code may fail on so few rows. The partitions are checked too.
                if isinstance(error, Unspread):
                    raise
                continue
            law.multiples(
                found, [rows[label] for label in labels], [3 * len(rows[label]) for label in labels], np.ones(1)
            )
        # A row's numbers must not depend on which rows come before it.
        again = numbers_of(
            declaration.read(witness.picked(every | {label: np.tile(every[label], 2) for label in labels}))
        )
        later = {key: np.array(each if key[1] is None else each[len(each) // 2 :]) for key, each in again.items()}
        law.multiples(later, [every[label] for label in labels], list(sizes), np.ones(1))
        # A formula may change its form at some size, as min(n / 100, 50) does. So try the true one, or a large one.
        rows = every | {label: np.resize(every[label], min(witness.counts[label], most)) for label in labels}
        if all(len(rows[label]) > 4 * len(every[label]) for label in labels):
            law.factors(block := witness.picked(rows), numbers_of(declaration.read(block)))
        return law

    def growth(self, key: Key) -> Array:
        """What takes a number from the witness to the whole study, by column."""
        return self.shown[key].growth(self.counts / self.sizes) if key in self.shown else np.ones(1)

    def whole(self, key: Key) -> Array:
        return self.shown[key].values * self.growth(key)

    def factors(self, block: Block, numbers: Numbers) -> dict[Key, Array]:
        """What takes each of a block's numbers to the whole study, by column."""
        found = self.multiples_in(block, numbers)
        self._check_extremes(block, numbers, found)
        return {key: self.growth(key) / each for key, each in found.items()}

    def multiples_in(self, block: Block, numbers: Numbers) -> dict[Key, Array]:
        labels = self.declaration.labels
        borrowed = [block.borrowed[label] for label in labels]
        means = np.array([block.base(block.groups[label]).mean() for label in labels])
        rows = [np.arange(count) for count in borrowed]
        return self.multiples(_on_first_rows(numbers, borrowed), rows, list(map(block.count, labels)), means)

    def multiples(self, found: Numbers, rows: list[Array], sizes: list[int], means: Array) -> dict[Key, Array]:
        """Each number's multiple of what the witness has shown, which must be what its law says."""
        if {key: each.shape[1] for key, each in found.items()} != {
            key: len(each.peaks) for key, each in self.shown.items()
        }:
            raise self._refusal("the number of its constraints")
        multiples = {}
        for key, shown in self.shown.items():
            expected = shown.values if key[1] is None else shown.values[rows[key[1]]]
            slack = 1e-9 * np.abs(_at(shown.values, shown.peaks))
            multiple, growth = np.full(len(slack), np.nan), shown.growth(sizes / self.sizes)
            for extra in dict.fromkeys([1.0, *np.power.outer(means, HALVES).flat]):
                scaled = found[key] / (growth * extra)
                agrees = ((scaled == expected) | (np.abs(scaled - expected) <= np.nan_to_num(slack, posinf=0))).all(
                    axis=0
                )
                multiple = np.where(np.isnan(multiple) & agrees, growth * extra, multiple)
                if not np.isnan(multiple).any():
                    break
            else:
                raise self._refusal(_place(key))
            multiples[key] = multiple
        return multiples

    def _check_extremes(self, block: Block, numbers: Numbers, found: dict[Key, Array]) -> None:
        """The witness may have no row in a tail, or in a rare group. So declare the block's own extreme rows apart."""
        labels, tried = self.declaration.labels, []
        for key, shown in self.shown.items():
            if key[1] is not None and not is_repeated(numbers[key]):
                peak = _at(shown.values, shown.peaks)
                for column in np.flatnonzero((peak == 0) | np.isinf(peak) | (np.arange(len(peak)) < TRIED)):
                    values = numbers[key][:, column]
                    tried += [(key, labels[key[1]], column, int(row)) for row in (values.argmin(), values.argmax())]
        if not tried:
            return
        rows = {group: np.arange(count) for group, count in block.borrowed.items()}
        for label in labels:
            extreme = np.unique([row for _, own, _, row in tried if own == label] or [0])
            rows[label] = np.append(rows[label], np.tile(extreme, 1 + 3 * len(rows[label]) // len(extreme)))
        again = numbers_of(self.declaration.read(apart := block.picked(rows)))
        multiples = self.multiples_in(apart, again)
        for key, label, column, row in tried:
            there = again[key][int((rows[label] == row).argmax())][column] / multiples[key][column]
            slack = 1e-9 * np.abs(np.nan_to_num(self.shown[key].values[:, column], posinf=0, neginf=0)).max()
            if not np.isclose(there, numbers[key][row][column] / found[key][column], rtol=1e-9, atol=slack):
                raise self._refusal(f"{_place(key)} that few rows have")

    def _refusal(self, what: str) -> Unspread:
        return refuse_spread(
            self.declaration.title,
            f"In its problem, {what} depends on other rows, as a median does, or on their number in another way than "
            "by one power. Work such a number out first, and give it as a constant. For a target's means, use "
            "arm.split().",
        )


def _place(key: Key) -> str:
    return PLACES.get(str(key[0]), "a coefficient")


def _at(values: Array, rows: Array) -> Array:
    return values[rows, np.arange(len(rows))]


def _on_first_rows(numbers: Numbers, counts: list[int]) -> Numbers:
    return {key: np.array(each if key[1] is None else each[: counts[key[1]]]) for key, each in numbers.items()}


def _half(rows: Array, side: int) -> Array:
    """In whole pairs, whose base weights have mean 1. The first is in both, as the costs are measured from it."""
    middle = 2 + 2 * ((len(rows) - 2) // 4)
    return np.append(rows[:2], rows[middle:] if side else rows[2:middle])
