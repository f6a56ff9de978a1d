"""The best exponential utility from shares whose Sharpe ratios are Ornstein-Uhlenbeck processes."""

import numpy as np

from references.series import series


def exponents(factors: np.ndarray, T: float) -> np.ndarray:
    """The `series`, (n, 3, k), of a, b, c, where u = g exp(-Σ (a v² / 2 + b v + c)).

    `factors`, (4, k), holds λ, θ, ν and κ. Share i has the Sharpe ratio λ_i v_i, and
    dv_i = κ_i (θ_i - v_i) dt + ν_i dW_i, apart from the noise of the shares.
    """
    premium, level, noise, speed = factors

    def slope(now: np.ndarray) -> np.ndarray:
        a, b, _ = now
        return np.stack(
            [
                premium**2 - 2 * speed * a - (noise * a) ** 2,
                speed * (level * a - b) - noise**2 * a * b,
                speed * level * b + noise**2 * (a - b**2) / 2,
            ]
        )

    return series(slope, np.zeros((3, len(premium))), T)
