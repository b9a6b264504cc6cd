"""Fit a scikit-learn estimator fold by fold, so that no row is predicted by a model that has seen it."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from balancing.errors import BalancingError, DataError, warn
from balancing.modelling.influence.derivative import derivative_of
from balancing.modelling.toolkit.folds import Folds
from balancing.modelling.toolkit.scikit import route_to, seeded
from balancing.modelling.weighting import Estimated, regression_predictions
from balancing.support.arrays import Array, norm
from balancing.support.options import check_count
from balancing.support.parallel import run_all

FOLDS = 5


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

    def fitted(self, features: Array, y: Array, s: Array | None) -> Any:
        """A copy of the estimator that is fitted to these rows, with their sampling weights if it takes any."""
        model = seeded(self.estimator, self.seed)
        if s is None or (route := route_to(self.estimator)) is None:
            model.fit(features, y)
        else:
            route.fit(model, features, y, s / s.mean())
        return model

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
        if is_weighted and route_to(self.estimator) is None:
            warn(f"{self.option}={self.name} takes no sample_weight, so it is fitted without the sampling weights.")
        features, is_linear = folds.features, self.is_least_squares

        def fitted(train: Array, y: Array) -> Any:
            return self.fitted(features[train], y, s[train] if is_weighted else None)

        def one(fold: int) -> tuple[Array, Any]:
            train, test = seen[numbers[seen] != fold], features[numbers == fold]
            if not is_classifier:
                model = fitted(train, y[train])
                return np.reshape(model.predict(test), len(test)), model if is_linear else None
            # The other folds may lack a class, which then has the probability 0.
            classes, labels = np.unique(y[train].astype(int), return_inverse=True)
            probabilities = np.zeros((len(test), max(int(y.max()) + 1, 2)))
            probabilities[:, classes] = fitted(train, labels).predict_proba(test) if len(classes) > 1 else 1
            return probabilities, None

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
        return by_least_squares(lambda fold: results[fold][1].terms(features), folds, y, s * is_seen, predictions)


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
