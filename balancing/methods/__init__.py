"""One file a method: its options, and how it uses `problems` and `solving`."""

from balancing.methods.arb import ARB
from balancing.methods.base import Method, Task
from balancing.methods.calibration import Calibration
from balancing.methods.cbps import CBPS
from balancing.methods.custom import as_method
from balancing.methods.d2vd import D2VD
from balancing.methods.dcb import DCB
from balancing.methods.direct import Direct
from balancing.methods.entropy import Entropy
from balancing.methods.ipw import IPW
from balancing.methods.kdb import KDB
from balancing.methods.nawt import NAWT
from balancing.methods.stable import Stable

__all__ = [
    "ARB",
    "CBPS",
    "D2VD",
    "DCB",
    "IPW",
    "KDB",
    "NAWT",
    "Calibration",
    "Direct",
    "Entropy",
    "Method",
    "Stable",
    "Task",
    "as_method",
]
