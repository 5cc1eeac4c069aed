"""Putting the signal's faults into words, once each."""

import logging
from collections.abc import Sequence

import numpy as np

from bci_online import flags
from bci_online.arrays import Ints
from bci_online.errors import listing
from bci_online.pipeline.front import Front

log = logging.getLogger(__name__)

_ADVICE = "If that lasts, check the electrode, or pass --bad to rebuild it from its neighbours."
_BY_CHANNEL = {
    flags.NONFINITE: "Samples that are not finite on {}. " + _ADVICE,
    flags.FLAT: "Flat or railed: {}. " + _ADVICE,
}
_SCALE = (
    "The signal is ten or more times {} than in calibration, so its scale is probably wrong. "
    "Give its unit, or its microvolts a count, with --unit."
)


class SignalWatch:
    """Warns when a fault begins or spreads to another channel, and says when it is over."""

    def __init__(self, channels: Sequence[str], front: Front) -> None:
        self.reason = ""
        """What is wrong at present."""
        self._channels, self._front = np.array(channels), front
        self._told = np.zeros(len(channels), np.int64)
        self._told_scale = False

    def note(self, bits: int) -> Ints:
        """Take the flags of the latest window; return each channel's flags since the last call."""
        trouble = self._front.take_trouble()
        # The front may be a chunk ahead of the window: what it has seen counts already.
        bits |= int(np.bitwise_or.reduce(trouble))
        for bit, message in _BY_CHANNEL.items():
            if (trouble & ~self._told & bit).any():
                self._told |= trouble & bit
                names = self._channels[self._told & bit > 0]
                self._tell(
                    message.format("every channel" if all(self._told & bit) else listing(names))
                )
        if bits & flags.SCALE and not self._told_scale:
            self._told_scale = True
            self._tell(_SCALE.format("bigger" if self._front.too_big() else "smaller"))
        if self.reason and not bits & (flags.NONFINITE | flags.FLAT | flags.SCALE):
            log.info("The signal is back to normal.")
            self.reason, self._told[:], self._told_scale = "", 0, False
        return trouble

    def _tell(self, reason: str) -> None:
        self.reason = reason
        log.warning("%s", reason)
