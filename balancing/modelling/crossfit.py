"""Fit a scikit-learn estimator fold by fold, so that no row is predicted by a model that has seen it."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from balancing.data import Study
from balancing.errors import BalancingError, DataError, warn
from balancing.modelling.influence.derivative import derivative_of
from balancing.modelling.weighting import Estimated, regression_predictions
from balancing.support.arrays import Array, norm
from balancing.support.options import check_count
from balancing.support.parallel import run_all

FOLDS = 5


@dataclass(frozen=True, eq=False)
class Folds:
    """A study's rows, prepared for a learner and dealt into folds.

    Nothing here depends on the order of the frame's rows, columns or levels, or on its units.

    Attributes:
        features: The terms, sorted by name, with mean 0 and SD 1.
        order: The order in which a learner gets the rows. Equal rows lie together in it.
        numbers: Each row's fold.
        groups: Each row's group, as a place in `study.groups`.
    """

    study: Study
    features: Array
    order: Array
    numbers: Array
    groups: Array

    @classmethod
    def deal(cls, study: Study, count: int, seed: int, clusters: Array | None, y: Array | None = None) -> "Folds":
        """Make `count` folds, each with its share of every arm.

        The units that are dealt are clusters, or else rows. A bootstrap draw's copies of one row are one unit.
        """
        if not study.target.has_rows:
            raise DataError("A learner needs the target's rows: pass the target as a DataFrame, not as means.")
        features = study.X[:, np.argsort([str(term.name) for term in study.terms], kind="stable")]
        features -= (shares := study.shares()) @ features
        features /= np.sqrt(np.einsum("i,ij,ij->j", shares, features, features))
        np.round(features, 9, out=features)  # or else round-off decides on which side of a tree's split a value lies
        groups = study.group_numbers
        units = study.positions.copy()
        if clusters is not None:
            units[study.sampled] = -1 - clusters
        keys = (units, y, study.weights, *features.T, groups)
        order = np.lexsort([key for key in keys if key is not None])

        # Shuffle the units, sort them by the groups that they span, and deal them round like cards.
        _, first_row, unit_of = np.unique(units[order], return_index=True, return_inverse=True)
        first_group, last_group = groups[order[first_row]], np.zeros(len(first_row), dtype=int)
        np.maximum.at(last_group, unit_of, groups[order])
        shuffled = np.random.default_rng(seed).permutation(np.argsort(first_row))
        dealt = shuffled[np.lexsort([first_group[shuffled], last_group[shuffled]])]
        if count > (available := len(np.unique(units[study.sampled]))):
            raise DataError(
                f"folds={count} is more than the {available:,} {'rows' if clusters is None else 'clusters'}."
            )
        numbers = np.empty(study.size, dtype=int)
        numbers[order] = np.argsort(dealt)[unit_of] % count
        return cls(study, features, order, numbers, groups)

    def alike(self) -> Array:
        """A number for each row, shared by the rows that have the same arm, terms and sampling weight."""
        study, order = self.study, self.order
        differs = np.diff(self.features[order], axis=0).any(axis=1) | (np.diff(study.base()[order]) != 0)
        is_new = np.append(True, differs)
        is_new[[rows.start for rows in study.groups.values()]] = True
        return np.cumsum(is_new)[np.argsort(order)] - 1


@dataclass(frozen=True, eq=False)
class Learner:
    """A scikit-learn estimator for cross-fitting: each fold is predicted by a copy that was fitted to the others.

    Attributes:
        estimator: A regressor, or a classifier that has `predict_proba`. It is cloned, so yours is never fitted.
        option: The name of the argument that the user passed it as, such as "model". Messages use that name.
        folds: The number of folds.
        seed: The seed of the folds, and of any `random_state` that the estimator leaves as None.
    """

    estimator: Any
    option: str
    folds: int = FOLDS
    seed: int = 0

    def __post_init__(self) -> None:
        from sklearn.base import clone

        check_count("folds", self.folds, least=2)
        check_count("seed", self.seed, least=0)
        given = self.estimator
        if isinstance(given, type):
            raise DataError(f"{self.option} is the class {given.__name__}. Pass an instance: {given.__name__}().")
        # A stack has no `predict` until it is fitted, but its class does.
        if not all(hasattr(type(given), name) for name in ("get_params", "fit", "predict")):
            raise DataError(
                f"{self.option} must be a scikit-learn estimator, with get_params, fit and predict, not {given!r}."
            )
        object.__setattr__(self, "estimator", clone(given))
        if self.is_classifier and not hasattr(type(given), "predict_proba"):
            raise DataError(
                f"{self.option}={self.name} gives no probabilities, as it has no predict_proba. "
                "Wrap it in scikit-learn's CalibratedClassifierCV."
            )

    @property
    def name(self) -> str:
        """The name of the estimator's class."""
        return type(self.estimator).__name__

    @property
    def is_classifier(self) -> bool:
        """Whether the estimator predicts classes, rather than numbers."""
        from sklearn.base import is_classifier

        try:
            return hasattr(self.estimator, "predict_proba") or bool(is_classifier(self.estimator))
        except AttributeError:  # it has none of scikit-learn's tags
            return False

    @property
    def is_least_squares(self) -> bool:
        """Whether the estimator has a method `terms(X)`, by which it promises to be least squares on those features."""
        return not self.is_classifier and callable(getattr(self.estimator, "terms", None))

    def predict(self, folds: Folds, y: Array, groups: list[Hashable]) -> Estimated:
        """Learn y from the rows of some `groups`, and return its cross-fitted prediction for every row of the study.

        For a classifier, y holds the classes 0, 1, …, and the result has a column of probabilities for each class. The
        predictions have an `influence` only if it `is_least_squares`.
        """
        study, numbers, s = folds.study, folds.numbers, folds.study.base()
        is_seen = np.zeros(study.size, dtype=bool)
        for group in groups:
            rows = study.arms.get(group, study.groups[group])
            is_seen[rows] = True
            if not np.ptp(numbers[rows]):
                raise DataError(
                    f"{self.option} cannot be cross-fitted: all the rows of arm {group!r} lie in one fold, since it "
                    "has only one row or one cluster."
                )
        seen, is_classifier = folds.order[is_seen[folds.order]], self.is_classifier
        is_weighted = np.ptp(s[is_seen]) > 0
        keyword = _weight_keyword(self.estimator) if is_weighted else None
        if is_weighted and keyword is None:
            warn(f"{self.option}={self.name} takes no sample_weight, so it is fitted without the sampling weights.")
        is_linear = self.is_least_squares

        def one(fold: int) -> tuple[Array, Any]:
            train, test, model = seen[numbers[seen] != fold], folds.features[numbers == fold], self._seeded()
            X = folds.features[train]
            weights = {keyword: s[train] / s[train].mean()} if keyword else {}
            if is_classifier:
                return _chances(model, X, y[train], weights, test, max(int(y.max()) + 1, 2)), None
            model.fit(X, y[train], **weights)
            return np.reshape(model.predict(test), len(test)), model if is_linear else None

        try:
            results = [result for result, _ in run_all(one, range(self.folds), self.option)]
        except (BalancingError, Warning, MemoryError):
            raise
        except Exception as error:
            raise DataError(f"Your {self.option}={self.name} raised {type(error).__name__}: {error}") from error
        predictions = np.empty((study.size, *results[0][0].shape[1:]))
        for fold, (values, _) in enumerate(results):
            predictions[numbers == fold] = values
        if not np.isfinite(predictions).all():
            raise DataError(f"Your {self.option}={self.name} predicted values that are missing or infinite.")
        if not is_linear:
            return Estimated(slice(None), predictions)
        return by_least_squares(lambda fold: results[fold][1].terms(folds.features), folds, y, s * is_seen, predictions)

    def _seeded(self) -> Any:
        """A fresh copy. Each `random_state` that the user has left open follows our seed."""
        from sklearn.base import clone

        copy = clone(self.estimator)
        unset = [key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None]
        return copy.set_params(**dict.fromkeys(unset, self.seed % 2**32)) if unset else copy


def _chances(model: Any, X: Array, y: Array, weights: dict[str, Array], test: Array, width: int) -> Array:
    """Fit a classifier, and return the `test` rows' probabilities of all `width` classes, even those that y lacks."""
    classes, labels = np.unique(y.astype(int), return_inverse=True)
    chances = np.zeros((len(test), width))
    if len(classes) == 1:
        chances[:, classes] = 1
    else:
        model.fit(X, labels, **weights)
        chances[:, classes] = model.predict_proba(test)
    return chances


def by_least_squares(
    terms: Callable[[int], Array], folds: Folds, y: Array, s: Array, values: Array | None = None
) -> Estimated:
    """Cross-fitted predictions of y, from the `terms` that were chosen without each fold.

    `s` has the sampling weights, with 0 for the rows that no model may see. `values` are the predictions, if a
    learner has made them already.
    """
    count = int(folds.numbers.max()) + 1

    def regressions() -> Iterator[tuple[Array, Estimated]]:
        for fold in range(count):
            is_test = folds.numbers == fold
            yield is_test, regression_predictions(terms(fold), slice(None), s * ~is_test, y)

    def influence(u: Array) -> Array:
        return np.add.reduce([derivative_of(fitted.influence)(u * is_test) for is_test, fitted in regressions()])

    def choice_error(u: Array) -> float:
        # The jackknife over the folds, of the choice alone: each fold's terms are fitted to all the rows.
        sums = np.array([u @ regression_predictions(terms(fold), slice(None), s, y).values for fold in range(count)])
        return norm(sums - sums.mean()) * np.sqrt((count - 1) / count)

    if values is None:
        values = np.empty(len(y))
        for is_test, fitted in regressions():
            values[is_test] = fitted.values[is_test]
    return Estimated(slice(None), values, influence, choice_error=choice_error)


def _weight_keyword(estimator: Any) -> str | None:
    """The keyword by which the estimator's `fit` takes sampling weights, or None if there is none.

    A pipeline hands the weights to its last step, and a search to the estimator that it tunes.
    """
    from sklearn.utils.validation import has_fit_parameter

    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if steps := getattr(estimator, "steps", None):
        inner = _weight_keyword(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    if named := getattr(estimator, "estimators", None):  # a stack or a vote hands them to all its parts
        parts = [*(each for _, each in named), getattr(estimator, "final_estimator", None)]
        keywords = {_weight_keyword(each) for each in parts if hasattr(each, "fit")}
        return "sample_weight" if keywords == {"sample_weight"} else None
    inner = getattr(estimator, "estimator", None) or getattr(estimator, "regressor", None)
    return None if inner is None else _weight_keyword(inner)
