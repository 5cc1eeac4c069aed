"""The classifier of one pair of classes."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bci_online.arrays import Floats, Ints
from calibration.recipes.garcia_molina.ambiguity import Plane, class_means, held_out_evidence


class Pair(NamedTuple):
    """Equation 16 as D = offset + Σ sᵀ Q s, over the components' spectra s."""

    spatial: Floats
    """(n_components, n_channels)."""
    eigenvalues: Floats
    shapes: list[Floats | None]
    """Of each component's kernel."""
    forms: Floats
    """(n_components, n_waves, n_waves)."""
    offset: float

    def distance_gap(self, spectra: Floats) -> Floats:
        """D, which is positive for the second class, from (n_examples, n_channels, n_waves)."""
        components = (self.spatial @ spectra).transpose(1, 0, 2)
        return self.offset + np.sum(components @ self.forms * components, axis=(0, 2))


def diagonalise(spectra: Floats, labels: Ints) -> tuple[Floats, Floats]:
    """Give λ and K such that K R₁ Kᵀ = diag(λ) and K R₂ Kᵀ = diag(1 - λ): equations 5 to 12."""
    products = spectra @ spectra.transpose(0, 2, 1)
    first, second = (products[labels == k].mean(axis=0) for k in (0, 1))
    # Bridged electrodes, or a reference among the channels, leave a direction with no signal.
    ridge = (1e-9 * np.trace(first + second) + 1e-30) * np.eye(len(first))
    eigenvalues, vectors = eigh(first + ridge, first + second + 2 * ridge)
    return eigenvalues, vectors.T


def fit_pair(
    plane: Plane, spectra: Floats, labels: Ints, trials: Ints, order: int | None, spatial: bool
) -> Pair:
    """Fit to labels 0 and 1. An `order` of None gives the unit kernel."""
    n_channels = spectra.shape[1]
    if spatial:
        eigenvalues, filters = diagonalise(spectra, labels)
    else:
        eigenvalues, filters = np.full(n_channels, 0.5), np.eye(n_channels)
    shapes, forms, offset = [], [], 0.0
    for row, eigenvalue in zip(filters, eigenvalues, strict=True):
        cells, shape = plane.ambiguity(row @ spectra), None
        if order is not None:
            shape = plane.optimise(held_out_evidence(cells, labels, trials), labels, order)
        # Noise in a distance grows with the norm of its weights. At equal heights, the wide kernel
        # of a useless component would drown the narrow kernel of a good one.
        weights = plane.weights(shape)
        weights = weights / np.linalg.norm(weights)
        form, constant = plane.quadratic_form(class_means(cells, labels), weights)
        # The eigenvalue of the class that the component stands for, so that neither comes first.
        importance = max(eigenvalue, 1 - eigenvalue)
        shapes.append(shape)
        forms.append(importance * form)
        offset += importance * constant
    return Pair(filters, eigenvalues, shapes, np.array(forms), offset)
