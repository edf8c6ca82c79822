"""The settings of Tables 1 and 2 of Dassios and Zhang (2023), and their Lévy tail by SciPy."""

import numpy as np
from scipy import special

from tests.reference import reference
from tests.support import assert_less, finite

_CASES = reference("moments")["ranked_jump_means"]
ALPHA, SIGMA, MEANS = (np.array([c[name] for c in _CASES]) for name in ("alpha", "sigma", "mean"))

# Tables 4 and 5: E[J_m J_n] for m ≤ n ≤ 5, at α = 1 with σ = 0 and ½. They are Monte Carlo values.
PRODUCTS = {
    0.0: [
        *(0.8529, 0.2293, 0.0901, 0.0399, 0.0186, 0.1130, 0.0423, 0.0183),
        *(0.0085, 0.0246, 0.0104, 0.0048, 0.0064, 0.0029, 0.0018),
    ],
    0.5: [
        *(0.6780, 0.2343, 0.1282, 0.0825, 0.0582, 0.1227, 0.0641, 0.0406),
        *(0.0282, 0.0416, 0.0258, 0.0178, 0.0183, 0.0125, 0.0094),
    ],
}


def tail(alpha, sigma, log_x):
    """α Γ(−σ, x). An index below 1e-9 counts as 0."""
    log_x = np.float64(log_x)
    x, index = np.exp(log_x), np.where(sigma < 1e-9, 0.5, sigma)
    gamma = np.where(log_x < -40, -log_x - np.euler_gamma, special.exp1(x))
    power = np.exp(-np.where(sigma < 1e-9, 0, sigma) * log_x - x)
    stable = (power - special.gamma(1 - index) * special.gammaincc(1 - index, x)) / index
    return alpha * np.where(sigma < 1e-9, gamma, stable)


def total_transform(alpha, sigma, s):
    growth = np.log1p(s) * special.exprel(sigma * np.log1p(s))
    return np.exp(-alpha * special.gamma(1 - sigma) * growth)


def assert_printed(draws, printed):
    """A mean agrees with one printed to four decimals from 1e4 draws, within the error of both."""
    draws = finite(draws)
    error = draws.std(0) * np.sqrt(1 / len(draws) + 1e-4)
    assert_less(np.abs(draws.mean(0) - printed), 4.5 * error + 5e-5)
