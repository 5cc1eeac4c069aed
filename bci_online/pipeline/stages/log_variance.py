"""Log variances behind re-centred spatial filters, window by window or added up."""

import math

import numpy as np

from bci_online.arrays import Floats
from bci_online.kernels.log_variance import GROUP, STRIDE, decide_by_log_variance
from bci_online.model.schema import Model, ModelError, Sliding, require
from bci_online.pipeline.evidence import Evidence
from bci_online.pipeline.recentring import Recentring
from bci_online.pipeline.stages import NO_LABEL, Stage

LEARNING_STEP_S = 0.25
"""Re-centring takes in windows no more often than this, however short the step."""


def thinned(window: Floats) -> Floats:
    """The samples of a window that the kernel reads."""
    return window[STRIDE - 1 :: STRIDE]


class LogVariance(Stage):
    """Arrays: `filters` (for whitened signals) and `weights`, as in `decide_by_log_variance`.

    Parameters: `threshold` on the highest probability; `leak_s`, or 0 for single windows.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        decoder, timing = model.decoder, model.timing
        if not isinstance(timing, Sliding):
            raise ModelError("its decoder needs sliding windows")
        self._recentring = Recentring.of(model)
        n_bands, n_rows, _ = self._recentring.whiteners.shape
        self._white_filters = decoder.floats("filters", n_bands, None, n_rows)
        n_filters = self._white_filters.shape[1]
        require(n_filters % GROUP == 0, f"a band has {n_filters} filters")
        self._filters = self._white_filters @ self._recentring.whiteners
        self._scores = np.zeros_like(self.p)
        self._blend = np.r_[self._scores, 1.0]
        self._arguments = (
            self._filters,
            decoder.floats("weights", len(self.p), n_bands * n_filters + 1),
            self._blend,
            np.zeros((n_rows + GROUP, model.n_times // STRIDE)),
            np.zeros(n_filters),
            self._scores,
            self.p,
        )
        self._threshold = self._needed = decoder.number("threshold", 0, 1)
        self._rate_hz = model.filters.work_rate_hz
        self._n_step, self._foreseen = round(timing.step_s * self._rate_hz), -1
        self._n_between = math.ceil(LEARNING_STEP_S / timing.step_s - 1e-9)
        self._between_s, self._n_clean = self._n_between * timing.step_s, 0
        leak_s = decoder.number("leak_s", 0)
        self._evidence = Evidence(len(self.p), timing, leak_s) if leak_s else None
        self.uses_cues = bool(leak_s)

    def decide(self, window: Floats, end: int, flags: int) -> int:
        if self._evidence and (flags or end != self._foreseen):
            self._foresee(self._evidence, end, not flags)
        label = decide_by_log_variance(window, *self._arguments)
        return label if self.p.item(label) >= self._needed else NO_LABEL

    def after(self, window: Floats, end: int, flags: int) -> None:
        if evidence := self._evidence:
            evidence.add(end / self._rate_hz, None if flags else self._scores)
            # Most windows are clean and follow no new cue, so their decision is one kernel call.
            self._foresee(evidence, end + self._n_step, True)
        if flags or not self._recentring.adapts:
            return
        self._n_clean += 1
        if self._n_clean % self._n_between == 0:
            self._recentring.learn(thinned(window), self._between_s)
            np.matmul(self._white_filters, self._recentring.whiteners, out=self._filters)

    def cue(self, position: float) -> None:
        if self._evidence:
            self._evidence.cue((position + 1) / self._rate_hz)
            self._foreseen = -1

    def restart(self) -> None:
        if self._evidence:
            self._evidence.restart()
            self._foreseen = -1

    def _foresee(self, evidence: Evidence, end: int, clean: bool) -> None:
        has_evidence = evidence.foresee(end / self._rate_hz, clean, self._blend)
        self._foreseen, self._needed = end, self._threshold if has_evidence else math.inf


STAGE = LogVariance
