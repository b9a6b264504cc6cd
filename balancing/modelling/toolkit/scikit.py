"""Hand our seed and the sampling weights to a scikit-learn estimator, however deeply it wraps others."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from balancing.support.arrays import Array


def seeded(estimator: Any, seed: int) -> Any:
    """A fresh copy, in which each `random_state` that the user has left open is our seed."""
    from sklearn.base import clone

    copy = clone(estimator)
    for part in _parts(copy):
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed % 2**32
    return copy


class Route(NamedTuple):
    """How sampling weights reach an estimator: by a keyword of its `fit`, with or without metadata routing."""

    keyword: str
    is_routed: bool = False

    def fit(self, model: Any, X: Array, y: Array, weights: Array) -> None:
        from sklearn import config_context

        with config_context(enable_metadata_routing=self.is_routed):
            if self.is_routed:
                _request_weights(model)
            model.fit(X, y, **{self.keyword: weights})


def route_to(estimator: Any) -> Route | None:
    """The way to pass sampling weights, or None if the estimator takes none."""
    from sklearn import clone, config_context
    from sklearn.utils.metadata_routing import get_routing_for_object

    if keyword := _keyword(estimator):
        return Route(keyword)
    # Other wrappers, such as RFECV, pass weights on only under routing, which a few estimators do not implement.
    with config_context(enable_metadata_routing=True), suppress(NotImplementedError):
        model = clone(estimator)
        _request_weights(model)
        predictors = (part for part in _parts(model) if _predicts(part))
        if all(get_routing_for_object(each).consumes("fit", ["sample_weight"]) for each in predictors):
            return Route("sample_weight", is_routed=True)
    return None


def _keyword(estimator: Any) -> str | None:
    """The keyword that needs no routing. A pipeline hands it to its last step, and a search to what it tunes."""
    from sklearn.utils.validation import has_fit_parameter

    if named := getattr(estimator, "estimators", None):  # a stack or a vote hands it to all its parts
        parts = [*(each for _, each in named), getattr(estimator, "final_estimator", None)]
        keywords = {_keyword(each) for each in parts if hasattr(each, "fit")}
        return "sample_weight" if keywords == {"sample_weight"} else None
    inner = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    if has_fit_parameter(estimator, "sample_weight") and not hasattr(inner, "steps"):
        return "sample_weight"
    if steps := getattr(estimator, "steps", None):
        last = _keyword(steps[-1][1])
        return last and f"{steps[-1][0]}__{last}"
    hands_on = hasattr(estimator, "return_train_score") or hasattr(estimator, "regressor")  # a search has the first
    return _keyword(inner) if hands_on and inner is not None else None


def _request_weights(model: Any) -> None:
    """Under routing, each part must say whether it takes the weights. Those that predict or score do."""
    from sklearn.base import is_classifier
    from sklearn.metrics import get_scorer
    from sklearn.utils.validation import has_fit_parameter

    for part in _parts(model):
        if hasattr(part, "set_fit_request") and has_fit_parameter(part, "sample_weight"):
            part.set_fit_request(sample_weight=_predicts(part))
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if hasattr(part, "estimator") and getattr(part, "scoring", "") is None:  # name the default, to ask it too
            part.scoring = "accuracy" if is_classifier(part) else "r2"
        if isinstance(getattr(part, "scoring", None), str):
            part.scoring = get_scorer(part.scoring).set_score_request(sample_weight=True)


def _predicts(part: Any) -> bool:
    return hasattr(type(part), "predict")  # a stack has no `predict` until it is fitted, but its class does


def _parts(value: Any) -> Iterator[Any]:
    """An estimator, and all that it holds: steps, splitters, scorers and the candidates of a search."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ():
        yield from _parts(each)
