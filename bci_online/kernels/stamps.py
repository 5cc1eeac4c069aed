"""Following a stream's time stamps: steps, a wrong rate, and the sample at a given time."""

import numpy as np

from bci_online.arrays import Floats
from bci_online.kernels.compiling import lean

# Slots of the state.
COUNT, LAST, HIGHEST, JITTER, CALM, BACK_AGE, DOUBT_LEFT, DOUBT_AT, DOUBT_SIZE, DOUBT_SUM = range(
    10
)
BLOCK_N, BLOCK_S, N_SLOW, SLOW_S, FOUND, FOUND_AT, FOUND_VALUE, N_SLOTS = range(10, 18)
# What FOUND can hold.
NOTHING, STEP, SLOW = range(3)

_EXACT_S = 20e-6  # Stamps computed from a sample count are at least this even.
_SURE_STEP_S = 0.25
_SMALLEST_STEP_S = 0.03
_BLOCK_S = 0.5
_FIT_S = 10.0
_FIT_POINTS = 2000


@lean
def _step(state: Floats, error_s: float, rate_hz: float) -> float:
    """Judge one stamp's error. Return the size of a step that is now certain, or 0.

    Jitter goes both ways and lost samples only forward, so the backward errors set the
    tolerance. A sender's hiccup looks like a loss until it catches up, so a small step on an
    uneven stream counts only once it has lasted.
    """
    exact = state[CALM] > 1.2 * rate_hz
    jitter_s = 4 * state[JITTER]
    state[FOUND_AT] = state[COUNT]
    if error_s < 0:
        if -error_s > max(_SURE_STEP_S if state[CALM] > 3 * rate_hz else 2.0, jitter_s):
            # A fast sender that stamps each push steps back at every chunk.
            if state[BACK_AGE] < 10 * rate_hz:
                state[JITTER] = -error_s
            state[BACK_AGE] = state[DOUBT_LEFT] = 0
            return error_s
        state[JITTER] = max(state[JITTER], -error_s)
    elif error_s > (max(0.6 / rate_hz, 1e-3) if exact else max(_SURE_STEP_S, jitter_s)):
        state[DOUBT_LEFT] = 0
        return error_s
    elif error_s > max(_SMALLEST_STEP_S, 1.5 / rate_hz, jitter_s) and not state[DOUBT_LEFT]:
        state[DOUBT_LEFT] = int((0.1 + error_s) * rate_hz) + 2
        state[DOUBT_AT], state[DOUBT_SIZE], state[DOUBT_SUM] = state[COUNT], error_s, 0.0
    if abs(error_s) > _EXACT_S:
        state[CALM] = 0
    if state[DOUBT_LEFT]:
        state[DOUBT_SUM] += error_s
        state[DOUBT_LEFT] -= 1
        if state[DOUBT_SUM] < state[DOUBT_SIZE] / 2:
            state[DOUBT_LEFT] = 0
        elif not state[DOUBT_LEFT]:
            state[FOUND_AT] = state[DOUBT_AT]
            return state[DOUBT_SUM]
    return 0.0


@lean
def follow(stamps: Floats, rate_hz: float, state: Floats, history: Floats) -> int:
    """Take stamps until one reveals a fault; fill the FOUND slots and return how many remain.

    The result is -1 if all were taken with no fault. Any chunking finds the same faults.
    history : (capacity, 2) ring of each stamp and the highest stamp since the last step.
    """
    period_s = 1 / rate_hz
    slot = int(state[COUNT]) % history.shape[0]
    for i in range(stamps.shape[0]):
        stamp = stamps[i] if np.isfinite(stamps[i]) else state[LAST] + period_s
        error_s = stamp - state[LAST] - period_s if state[HIGHEST] > -np.inf else 0.0
        found = NOTHING
        if abs(error_s) > _EXACT_S or state[DOUBT_LEFT]:
            state[FOUND_VALUE] = _step(state, error_s, rate_hz)
            if state[FOUND_VALUE]:
                found, state[HIGHEST] = STEP, stamp
        state[LAST], state[HIGHEST] = stamp, max(stamp, state[HIGHEST])
        history[slot, 0], history[slot, 1] = stamp, state[HIGHEST]
        slot = slot + 1 if slot + 1 < history.shape[0] else 0
        state[COUNT] += 1
        state[CALM] += 1
        state[BACK_AGE] += 1
        state[BLOCK_N] += 1
        state[BLOCK_S] += period_s + (error_s if abs(error_s) < 2 else 0.0)
        if state[BLOCK_N] >= _BLOCK_S * rate_hz and not found:
            state[JITTER] *= 0.97
            stretch = state[BLOCK_S] * rate_hz / state[BLOCK_N]
            slow = stretch > 1.08
            state[N_SLOW] = state[N_SLOW] + 1 if slow else 0
            state[SLOW_S] = state[SLOW_S] + stretch if slow else 0
            state[BLOCK_N] = state[BLOCK_S] = 0
            if state[N_SLOW] >= 3:
                found, state[FOUND_VALUE] = SLOW, rate_hz * state[N_SLOW] / state[SLOW_S]
        if found:
            state[FOUND] = found
            return stamps.shape[0] - i - 1
    return -1


@lean
def sample_at(stamp: float, rate_hz: float, history: Floats, first: int, stop: int) -> int:
    """Find the sample taken at `stamp`, among samples [first, stop), which hold no step.

    A line through the stamps of the seconds before it averages out jitter and follows drift.
    Later stamps play no part, so the answer does not depend on when the question is asked.
    """
    capacity = history.shape[0]
    low, high = first, stop - 1
    while low < high:
        middle = (low + high) // 2
        if history[middle % capacity, 1] < stamp:
            low = middle + 1
        else:
            high = middle
    span = min(low - first, int(_FIT_S * rate_hz))
    n = sum_x = sum_y = sum_xx = sum_xy = 0.0
    for back in range(0, span + 1, span // _FIT_POINTS + 1):
        y = (history[(low - back) % capacity, 0] - stamp) * rate_hz
        n += 1
        sum_x -= back
        sum_y += y
        sum_xx += back * back
        sum_xy -= back * y
    slope = (n * sum_xy - sum_x * sum_y) / (n * sum_xx - sum_x * sum_x) if span else 1.0
    # Over a short span jitter tilts the line more than drift does.
    if slope < 1e-3 or (span < 3 * rate_hz and abs(slope - 1) < 0.05):
        slope = 1.0
    return max(first, low + round((sum_x - sum_y / slope) / n))
