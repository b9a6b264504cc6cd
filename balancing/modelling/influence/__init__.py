"""How weights depend on the sample, which a standard error must allow for.

A row's *influence* on a number is that number's derivative in the logarithm of the row's sampling weight. The root of
the sum of the squared influences is the number's standard error. Here the number is Σ p u, for an arm's weights p and
any given values u, such as the outcomes.

`derivative.py` has what the estimators get, and `solved.py` the formula for a solved problem. `declared.py` fills that
in from the solver's sensitivity, or from `coefficients.py`, and from `provenance/`. `choice.py` falls back where that
fails. `sandwich.py` works from a model's estimating equation, which `loss.py` can read off a problem. `leverage.py`
finds how much of a row's noise its residual hides.
"""
