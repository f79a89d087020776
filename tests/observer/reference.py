"""A textbook time-varying Kalman filter in float64. It shares nothing with certmpc's.

It handles a late sample by going back: it filters again from the time at which that sample was taken.
"""

import numpy as np
from scipy.linalg import expm


def discrete(a, b, dt):
    """Under a zero-order hold."""
    a, b = np.array(a, float), np.array(b, float)
    step = expm(dt * np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]]))
    return step[: len(a), : len(a)], step[: len(a), len(a) :]


def kalman(steps, first, covariance, process, noises, delays=None):
    """The estimate after each step's samples. A step is (A, what is added to the next state, C, offset, samples)."""
    delays = np.zeros(len(noises), int) if delays is None else np.array(delays)
    priors, estimates = {0: (np.array(first, float), np.array(covariance, float))}, []
    for now in range(len(steps)):
        for k in range(max(0, now - delays.max()), now + 1):
            (z, p), (a, added, c, offset, _) = priors[k], steps[k]
            y = np.array([steps[k + d][4][j] if k + d <= now else np.nan for j, d in enumerate(delays)])
            there = np.isfinite(y)
            c, v = np.array(c, float)[there], np.diag(np.square(noises)[there])
            gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + v)
            left = np.eye(len(z)) - gain @ c
            z, p = z + gain @ ((y - offset)[there] - c @ z), left @ p @ left.T + gain @ v @ gain.T
            priors[k + 1] = a @ z + added, a @ p @ a.T + np.diag(np.square(process))
        estimates.append(z)
    return np.array(estimates)


def steady_covariance(a, c, process, noises):
    from scipy.linalg import solve_discrete_are

    return solve_discrete_are(a.T, np.array(c, float).T, np.diag(np.square(process)), np.diag(np.square(noises)))
