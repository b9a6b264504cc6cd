"""One file a method, each written against the public names of `balancing.modelling` and `problems`."""

from balancing.methods.arb import ARB
from balancing.methods.calibration import Calibration
from balancing.methods.dcb import DCB
from balancing.methods.direct import Direct
from balancing.methods.energy import Energy
from balancing.methods.entropy import Entropy
from balancing.methods.kdb import KDB
from balancing.methods.propensity.cbps import CBPS
from balancing.methods.propensity.d2vd import D2VD
from balancing.methods.propensity.ipw import IPW
from balancing.methods.propensity.nawt import NAWT
from balancing.methods.stable import Stable
from balancing.methods.tilting import Tilting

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
    "Energy",
    "Entropy",
    "Stable",
    "Tilting",
]
