"""A fit's *rule*: the function that gives any row its weight. It can be kept without the data.

`finding.py` makes it from a fit, `rule.py` applies it, and `storage.py` writes it as JSON and reads it again.
"""

from balancing.rules.finding import rule_of
from balancing.rules.rule import Rule
from balancing.rules.storage import load, save

__all__ = ["Rule", "load", "rule_of", "save"]
