"""Panels, in which units adopt a treatment and keep it. `data/panel.py` reads them.

Difference in differences (`differences.py`) runs the engine once for each of its `comparisons.py`. A cohort's effect
at one time is one of the `cells.py`, and whatever `result.py` reports is one of their `averages.py`.

Synthetic control (`synthetic.py`) weights the units by their earlier outcomes (`donors.py`). Its errors come from
`placebos.py`.
"""

from balancing.panels.differences import balance_panel
from balancing.panels.result import PanelFit
from balancing.panels.synthetic import SyntheticFit, synthetic_control, synthetic_did

__all__ = ["PanelFit", "SyntheticFit", "balance_panel", "synthetic_control", "synthetic_did"]
