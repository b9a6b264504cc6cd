"""The weights that least squares on the treatment and the covariates implies (Chattopadhyay and Zubizarreta, 2023)."""

import cvxpy as cp

import balancing as bl


class RegressionWeights(bl.Method):
    signed = True  # a regression extrapolates, and negative weights are how
    estimands = ("ATE",)
    takes_many_arms = False

    def declare_jointly(self, arms):
        control, treated = arms.values()
        s = control.study.base()  # the sampling weights, on one scale for both arms
        variance = sum(len(s) / s[arm.index] @ cp.square(arm.p) for arm in arms.values())
        totals = [cp.sum(arm.p) == 1 for arm in arms.values()]
        return cp.Problem(cp.Minimize(variance), [*totals, treated.imbalance == control.imbalance])


if __name__ == "__main__":
    print(bl.balance(bl.datasets.nhefs(), "qsmk", ["age", "wt71", "smokeyrs"], RegressionWeights(), estimand="ATE"))
