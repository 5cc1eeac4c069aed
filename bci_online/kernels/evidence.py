"""A leaky sum of class scores."""

from bci_online.arrays import Floats
from bci_online.kernels.compiling import lean
from bci_online.kernels.linear import softmax


@lean
def add_evidence(
    sums: Floats, kept: float, scores: Floats, weight: float, gain: float, p: Floats
) -> int:
    """Set sums = kept · sums + weight · scores and p = softmax(gain · sums); return the best."""
    for k in range(sums.shape[0]):
        sums[k] = kept * sums[k] + weight * scores[k]
        p[k] = gain * sums[k]
    return softmax(p)
