"""The effect of raising every dose, by the least-variance weights that carry the sample to that policy."""

import cvxpy as cp

import balancing as bl


class RieszWeights(bl.Method):
    signed = True  # they are then the Riesz representer of the policy's mean, within the span of the terms

    def declare(self, arm):
        variance = cp.sum(cp.square(arm.w) / arm.base) / arm.w.size
        return cp.Problem(cp.Minimize(variance), [cp.mean(arm.w) == 1, arm.imbalance == 0])


def one_more(data):
    return data.assign(dose=data["dose"] + 1)


if __name__ == "__main__":
    smokers = bl.datasets.nhefs().rename(columns={"smkintensity82_71": "dose"})  # the change in cigarettes a day
    fit = bl.reweight(smokers, one_more, "dose * (age + wt71 + smokeintensity) + I(dose**2)", RieszWeights())
    print(fit.effect("wt82_71"))
