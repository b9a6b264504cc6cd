"""How well weights balance, in NumPy."""

from balancing.diagnostics.groups import Group, groups
from balancing.diagnostics.summary import kernel_distance, summarise
from balancing.diagnostics.table import balance_table, differences

__all__ = ["Group", "balance_table", "differences", "groups", "kernel_distance", "summarise"]
