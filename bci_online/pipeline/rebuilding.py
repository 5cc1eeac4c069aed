"""Estimating dead electrodes from the others."""

import numpy as np

from bci_online.arrays import Bools, Floats


def rebuilding_matrix(covariance: Floats, good: Bools) -> Floats:
    """Return R, (n_channels, n_good), so that all channels ≈ R @ good channels.

    Each dead channel gets the least-squares weights that the calibration covariance implies,
    which fall on its neighbours. They sum to 1 (ordinary kriging), so any reference will do.
    """
    n_good = int(good.sum())
    matrix = np.eye(len(good))[:, good]
    if n_good < len(good):
        among_good = covariance[np.ix_(good, good)]
        scale = np.trace(among_good) / n_good or 1.0
        system = np.ones((n_good + 1, n_good + 1))
        system[:-1, :-1] = among_good / scale + 1e-3 * np.eye(n_good)
        system[-1, -1] = 0
        wanted = np.vstack([covariance[np.ix_(good, ~good)] / scale, np.ones((~good).sum())])
        matrix[~good] = np.linalg.solve(system, wanted)[:-1].T
    return matrix
