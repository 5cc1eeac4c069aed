"""The delay that a model's filters and window add, which no faster computer removes."""

import numpy as np

from bci_online.kernels.front import OVERSAMPLING
from bci_online.model.schema import Filters, Model, Sliding
from bci_online.pipeline.resampling import impulse_response


def filter_delay_s(filters: Filters) -> float:
    """The group delay of the resampler and the slowest band, averaged over what the band passes."""
    radians = np.linspace(0, np.pi, 1024, endpoint=False)[1:]
    response = impulse_response()
    resampler = np.exp(-1j * np.outer(radians, np.arange(len(response)) / OVERSAMPLING)) @ response
    z = np.exp(-1j * np.outer(np.arange(3), radians))
    delays = []
    for sos in filters.sos:
        gain = resampler * np.prod((sos[:, :3] @ z) / (sos[:, 3:] @ z), axis=0)
        n_delay = -np.gradient(np.unwrap(np.angle(gain)), radians)
        delays.append(np.average(n_delay, weights=abs(gain) ** 2))
    return float(max(delays) / filters.work_rate_hz)


def describe_delay(model: Model) -> str:
    timing, filters_ms = model.timing, 1e3 * filter_delay_s(model.filters)
    if isinstance(timing, Sliding):
        window_ms, step_ms = 500 * timing.window_s, 500 * timing.step_s
        return (
            f"The method itself adds about {filters_ms + window_ms + step_ms:.0f} ms, which no "
            f"tuning removes: {filters_ms:.0f} ms in the filters, {window_ms:.0f} ms from the "
            f"middle of the window to its end, and on average {step_ms:.0f} ms until the next step."
        )
    return (
        f"The method itself decides {1e3 * timing.times_s[-1]:.0f} ms after a marker, when the "
        f"epoch ends, and its filters delay the signal by {filters_ms:.0f} ms. No tuning "
        "removes that."
    )
