"""Adding up the scores of successive windows."""

import math
from collections import deque

import numpy as np

from bci_online.arrays import Floats
from bci_online.kernels.evidence import add_evidence
from bci_online.model.schema import Sliding

LATEST_CUE_S = 10.0
"""A cue that arrives up to this late leaves the same sum as one that came in time."""


def saturation(total_s: float, window_s: float) -> float:
    """What to multiply a sum over `total_s` by, to get log-odds up to a constant.

    Windows overlap and share their trial's luck, so certainty levels off instead of growing
    in proportion to time.
    """
    return 1 / (total_s + window_s)


class Evidence:
    """The sum of scores since the last cue. Outside a trial's span it leaks.

    A window counts by the share of it that lies after the span's start. What came before, and the
    response to the cue itself, therefore count for little. Times are in seconds of signal.
    """

    def __init__(self, n_classes: int, timing: Sliding, leak_s: float) -> None:
        self._timing, self._leak = timing, math.exp(-timing.step_s / leak_s)
        self._sums = np.zeros(n_classes)
        self._recent: deque[tuple[float, Floats | None]] = deque(
            maxlen=math.ceil(LATEST_CUE_S / timing.step_s)
        )
        self.restart()

    def restart(self) -> None:
        self._recent.clear()
        self.cue(-math.inf)

    def cue(self, time_s: float) -> None:
        """Start afresh from a cue, counting again the windows that have ended since."""
        self._cue_s, self.total_s, self._sums[:] = time_s, 0.0, 0.0
        spare = np.empty_like(self._sums)
        for end_s, scores in self._recent:
            if end_s > time_s:
                self._add(end_s, scores, spare)

    def add(self, end_s: float, scores: Floats | None, p: Floats) -> int:
        """Count a window, or None for a flagged one. Fill `p`; return the likeliest class."""
        self._recent.append((end_s, None if scores is None else scores.copy()))
        return self._add(end_s, scores, p)

    def _add(self, end_s: float, scores: Floats | None, p: Floats) -> int:
        timing, since_s = self._timing, end_s - self._cue_s
        kept = 1.0 if since_s <= timing.trial_s[1] + 1e-6 else self._leak
        share = min(max((since_s - timing.trial_s[0]) / timing.window_s, 0.0), 1.0)
        weight_s = 0.0 if scores is None else share * min(timing.step_s, timing.window_s)
        self.total_s = kept * self.total_s + weight_s
        gain = saturation(self.total_s, timing.window_s)
        addend = self._sums if scores is None else scores
        return add_evidence(self._sums, kept, addend, weight_s, gain, p)
