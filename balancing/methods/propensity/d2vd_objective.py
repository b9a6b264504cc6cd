"""D2VD's objective, its gradients, and the one step that is not convex."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from balancing.modelling import gram


@dataclass(frozen=True)
class Objective:
    """J of `problems.d2vd`. Its argument `theta` has the rows α, β and γ."""

    U: np.ndarray
    t: np.ndarray
    y: np.ndarray
    s: np.ndarray
    separation: float
    propensity_fit: float
    l1: np.ndarray  # of α, β and γ

    def W(self, beta: np.ndarray) -> np.ndarray:
        """(t − π) / (π (1 − π)), which is 1/π for the treated and −1/(1 − π) for the controls."""
        sign = 2 * self.t - 1
        return sign * (1 + np.exp(-sign * (self.U @ beta)))

    def smooth(self, theta: np.ndarray) -> float:
        alpha, beta, gamma = theta
        residual = (self.y - self.U @ alpha) * self.W(beta) - self.U @ gamma
        losses = residual**2 - self.propensity_fit * log_expit((2 * self.t - 1) * (self.U @ beta))
        return float(self.s @ losses / len(losses) + self.separation * np.square(alpha * beta)[1:].sum())

    def __call__(self, theta: np.ndarray) -> float:
        return self.smooth(theta) + float(self.l1 @ np.abs(theta[:, 1:]).sum(axis=1))

    def _parts(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """y − Uα, W, W's derivative in the log odds, and the residual."""
        adjusted, W = self.y - self.U @ theta[0], self.W(theta[1])
        return adjusted, W, 1 - np.abs(W), adjusted * W - self.U @ theta[2]

    def row_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives of each row's loss in Uα, Uβ and Uγ."""
        adjusted, W, slope, residual = self._parts(theta)
        fit = self.propensity_fit * (expit(self.U @ theta[1]) - self.t)
        return np.array([-2 * residual * W, 2 * residual * adjusted * slope + fit, -2 * residual])

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Of the smooth part."""
        gradient = (self.row_slopes(theta) * self.s) @ self.U / len(self.s)
        gradient[:2, 1:] += 2 * self.separation * theta[:2, 1:] * theta[1::-1, 1:] ** 2
        return gradient

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        """Of the smooth part, in α, β and γ one after another."""
        adjusted, W, slope, residual = self._parts(theta)
        first = [-W, adjusted * slope, -np.ones_like(W)]
        rows = [[2 * a * b for b in first] for a in first]
        pi = expit(self.U @ theta[1])
        rows[0][1] = rows[1][0] = rows[0][1] - 2 * residual * slope
        rows[1][1] = rows[1][1] - 2 * residual * adjusted * slope * np.sign(W) + self.propensity_fit * pi * (1 - pi)
        hessian = np.block([[gram(self.U, self.s * each / len(W)) for each in row] for row in rows])
        alpha, beta = theta[:2, 1:]
        a = np.arange(1, self.U.shape[1])
        b = a + self.U.shape[1]
        hessian[a, a] += 2 * self.separation * beta**2
        hessian[b, b] += 2 * self.separation * alpha**2
        hessian[[a, b], [b, a]] += 4 * self.separation * alpha * beta
        return hessian

    def improve_beta(self, theta: np.ndarray, steps: int = 10) -> np.ndarray:
        """Proximal gradient steps in β, each halved until J falls as it should."""
        # The separation term can curve far more than the rest, so each coordinate has its own step.
        separating = np.append(0, 2 * self.separation * theta[0, 1:] ** 2)
        thresholds = np.append(0, np.full(len(separating) - 1, self.l1[1]))
        value, curvature = self.smooth(theta), 0.1 * (1 + self.propensity_fit)
        for _ in range(steps):
            gradient = self.gradient(theta)[1]
            for _ in range(60):
                metric = curvature + separating
                moved = theta[1] - gradient / metric
                beta = np.sign(moved) * np.maximum(np.abs(moved) - thresholds / metric, 0)
                trial = np.array([theta[0], beta, theta[2]])
                step = trial[1] - theta[1]
                new = self.smooth(trial)
                if new <= value + gradient @ step + metric @ step**2 / 2:
                    break
                curvature *= 2
            else:
                break
            theta, value = trial, new
            if np.abs(step).max() < 1e-9:
                break
        return theta[1]
