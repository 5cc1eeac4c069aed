"""From a few discriminant signals to class scores."""

import numpy as np

from bci_online.arrays import Floats, Ints


def class_means(values: Floats, labels: Ints) -> Floats:
    return np.array([values[labels == k].mean(axis=0) for k in range(labels.max() + 1)])


def fit_readout(signals: Floats, labels: Ints) -> tuple[Floats, Floats]:
    """Fit Fisher's discriminant with equally likely classes: scores = signals @ Aᵀ + b.

    signals : (n_examples, n_signals), a handful. Returns A, (n_classes, n_signals), and b.
    """
    means = class_means(signals, labels)
    centre, residuals = means.mean(axis=0), signals - means[labels]
    within = residuals.T @ residuals / len(signals)
    # The signals of one class against the rest nearly sum to zero, so this is near singular.
    within += 0.1 * np.diag(np.diag(within)) + 1e-12 * np.eye(len(within))
    slopes = np.linalg.solve(within, (means - centre).T).T
    return slopes, -np.sum(slopes * (means + centre), axis=1) / 2
