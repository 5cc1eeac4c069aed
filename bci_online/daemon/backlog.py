"""Judging whether the daemon is behind, by what waits in the inlet and never by stamps."""

from bci_online.acquisition.inlet import PULL_S

LATE_S = 0.25
_BLOCKED_S = 0.04


class Backlog:
    """A burst from a fast sender is no backlog: only one that lasts makes decisions late."""

    def __init__(self, rate_hz: float, now: float) -> None:
        self.late = False
        self._rate_hz = rate_hz
        self._last = self._clear_at = now
        self._owed_s = 0.0

    def pulled(self, now: float, n_samples: int, ran_dry: bool) -> bool:
        """Note a pull; return whether its samples are overdue."""
        elapsed_s, self._last = now - self._last, now
        if elapsed_s > LATE_S + PULL_S:
            # The process stood still. What was sent meanwhile is still on its way to the inlet.
            self._owed_s += elapsed_s
        elif self._owed_s:
            caught_up = ran_dry or elapsed_s > _BLOCKED_S
            owed_s = self._owed_s + elapsed_s - n_samples / self._rate_hz
            self._owed_s = 0.0 if caught_up or owed_s < LATE_S else owed_s
            self._clear_at = self._clear_at if self._owed_s else now
        self.late = bool(self._owed_s) or now - self._clear_at > LATE_S + PULL_S
        return self.late

    def waiting(self, n_samples: int) -> None:
        """Note how many samples wait after a pull was dealt with."""
        if n_samples < LATE_S * self._rate_hz and not self._owed_s:
            self._clear_at = self._last
