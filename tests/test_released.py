"""What a release has documented keeps working."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import balancing as bl
import problems
from tests.helpers import TOY

PATHS = {
    "api": "balance reweight",
    "arm": "Arm",
    "constraints": "MaxKernelDistance MaxWeight MinESS",
    "errors": "BalanceWarning BalancingError DataError InfeasibleError SolveError",
    "estimation": "Estimate",
    "fit": "Fit",
    "methods": "ARB CBPS D2VD DCB IPW KDB NAWT Calibration Direct Entropy Method Stable",
    "methods.base": "Method",
    "solving": "alternate",
    "workflows": "compare match rank_features tune",
    **{f"methods.{name.lower()}": name for name in bl.methods.__all__},
}


def test_import_paths_in_a_fresh_interpreter(tmp_path):
    lines = ["import balancing.methods.ipw, balancing.arm, balancing.plots", "import balancing as bl"]
    for module, names in PATHS.items():
        for name in names.split():
            lines += [f"from balancing.{module} import {name}", f"assert {name} is bl.{name} is bl.{module}.{name}"]
    lines += [
        f"from balancing.{path}"
        for path in ("solving import Alternation", "workflows import Tuning", "plots import love")
    ]
    result = subprocess.run([sys.executable, "-c", "\n".join(lines)], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("tolerance", [0, 0.05])
def test_a_subclass_of_per_arm(data, tolerance):
    from balancing.methods.per_arm import PerArm

    @dataclass(frozen=True)
    class Mine(PerArm):
        tolerance: float = 0

        def declare(self, arm):
            return problems.entropy_balancing(arm.w, arm.X, arm.target, self.tolerance)

        def allowance(self, arm):
            return np.full(len(arm.target), self.tolerance)

    mine, ours = (bl.balance(data, "treat", TOY, kind(tolerance)).effect("y") for kind in (Mine, bl.Entropy))
    assert (mine.se_method, mine.estimate, mine.se) == (
        "corrected",
        pytest.approx(ours.estimate),
        pytest.approx(ours.se),
    )


def test_a_subclass_of_per_arm_with_its_own_response(data):
    from balancing.methods.linearization import Response, free
    from balancing.methods.per_arm import PerArm

    class Mine(PerArm):
        def declare(self, arm):
            return problems.direct_balancing(arm.w, arm.X, arm.target, 20.0)

        def response(self, arm, w):
            k = arm.X.shape[1]
            return Response(1.0 * free(w), np.zeros(k, dtype=bool), arm.study.X, 20 * np.eye(k))

    mine, ours = (bl.balance(data, "treat", TOY, m).effect("y", se="linearized") for m in (Mine(), bl.Direct(ridge=20)))
    assert (mine.se, mine.se_reason) == (pytest.approx(ours.se), "From the method's response.")
