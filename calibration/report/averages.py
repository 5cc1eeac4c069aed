"""Each class's average signal: waves after a marker, or spectra of sliding windows."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import periodogram

from bci_online.arrays import Floats, Ints
from bci_online.errors import BciError
from bci_online.model.schema import Band, Filters, Locked, Model, Sliding
from calibration.filters import WORK_RATE_HZ, common_average, design_filters
from calibration.recipe import ScalpMap
from calibration.report.drawing import FAINT, Gallery, Panel, keys_for, new_axes, picture
from calibration.training import Training

_N_SHOWN = 3
_SPECTRUM_HZ = (4.0, 36.0)
_MARGIN_S = 0.2


@dataclass(frozen=True)
class Averages:
    """Means and their standard errors over trials, each (n_classes, len(x), n_channels)."""

    x: Floats
    """Seconds from the marker, or hertz."""
    means: Floats
    errors: Floats

    @property
    def contrast(self) -> Floats:
        """(len(x), n_channels): the classes' spread in standard errors."""
        return np.ptp(self.means, axis=0) / (np.linalg.norm(self.errors, axis=0) + 1e-12)


def average_gallery(model: Model, training: Training) -> tuple[Gallery, list[ScalpMap]]:
    """Draw the channels where the classes differ most, and map the moment or band of the peak."""
    quiet = replace(training, final=False, progress=lambda step: None)
    timing, names = model.timing, list(model.classes)
    if isinstance(timing, Sliding):
        averages, span = class_spectra(quiet, timing), _SPECTRUM_HZ
        title, unit, labels = "Class spectra", "dB", ("Frequency (Hz)", "Power (dB re 1 µV²/Hz)")
    else:
        averages = class_waves(quiet, timing, model.filters.bands[0])
        span = timing.times_s[0], timing.times_s[-1]
        title, unit, labels = "Class averages", "µV", ("Time from the marker (s)", "µV")
    in_span = (averages.x >= span[0] - 0.5 / WORK_RATE_HZ) & (averages.x <= span[1] + 0.01)
    contrast, keys = averages.contrast * in_span[:, None], keys_for(names)
    best = np.argsort(-contrast.max(axis=0))[:_N_SHOWN]

    panels = []
    for channel in best:
        axes = new_axes(*labels, height=2.5)
        if isinstance(timing, Locked):
            axes.axvspan(*span, color=FAINT, alpha=0.12, linewidth=0)
            axes.axhline(0, color=FAINT, linewidth=0.6)
        for k, key in enumerate(keys):
            mean, error = averages.means[k, :, channel], averages.errors[k, :, channel]
            band = mean - error, mean + error
            axes.fill_between(averages.x, *band, color=key.colour, alpha=0.18, linewidth=0)
            axes.plot(averages.x, mean, **key.line)
        axes.margins(x=0)
        panels.append(Panel(model.channels[channel], picture(axes)))
    note = "Means and standard errors over trials, at the channels where the classes differ most."
    if isinstance(timing, Locked):
        note += " The decoder reads the shaded span. Causal filters delay the peaks."

    peak = contrast[:, best[0]].argmax()
    x, at_peak = averages.x[peak], averages.means[:, peak]
    where = f"{x:.0f} Hz" if isinstance(timing, Sliding) else f"{1000 * x:.0f} ms"
    if len(names) == 2:
        differences = {f"{names[1]} − {names[0]}": at_peak[1] - at_peak[0]}
    else:
        departures = at_peak - at_peak.mean(axis=0)
        differences = {f"{name} − mean": row for name, row in zip(names, departures, strict=True)}
    maps = [ScalpMap(f"{name} at {where} ({unit})", row) for name, row in differences.items()]
    return Gallery(title, "charts", panels, note, keys), maps


def class_spectra(training: Training, timing: Sliding) -> Averages:
    """Log power of the windows that were trained on, averaged within each trial first."""
    examples = training.windows(_sensors(training, Band(1.0, None, 2)), timing)
    trials, labels = [], []
    for trial in np.unique(examples.trials):
        members = np.flatnonzero(examples.trials == trial)
        windows = np.stack([examples.windows[i] for i in members])
        hz, power = periodogram(windows, WORK_RATE_HZ, "hann", axis=1)
        shown = (hz >= _SPECTRUM_HZ[0]) & (hz <= _SPECTRUM_HZ[1])
        trials.append(10 * np.log10(power[:, shown].mean(axis=0) + 1e-12))
        labels.append(examples.labels[members[0]])
    return _by_class(hz[shown], np.array(trials), np.array(labels))


def class_waves(training: Training, timing: Locked, band: Band) -> Averages:
    """Epochs in the model's band, a little wider than its own where the files have room."""
    filters = _sensors(training, replace(band, high_hz=min(band.high_hz or 30.0, 30.0)))
    first, last = timing.times_s[0], timing.times_s[-1]
    examples = None
    with suppress(BciError):
        times_s = _times(min(first, -_MARGIN_S), last + _MARGIN_S)
        examples = training.epochs(filters, Locked(tuple(times_s)))
    if examples is None or 2 * len(examples) < sum(len(take.cues) for take in training.takes):
        times_s = _times(first, last)
        examples = training.epochs(filters, Locked(tuple(times_s)))
    epochs = np.stack(examples.windows)
    if not band.low_hz:
        # With no high-pass the electrodes' offsets remain.
        before = times_s <= (0 if times_s[0] < 0 < last else times_s[0])
        epochs -= epochs[:, before].mean(axis=1, keepdims=True)
    return _by_class(times_s, epochs, examples.labels)


def _times(first_s: float, last_s: float) -> Floats:
    return np.linspace(first_s, last_s, min(round((last_s - first_s) * WORK_RATE_HZ) + 1, 160))


def _sensors(training: Training, band: Band) -> Filters:
    n_channels = len(training.channels)
    return design_filters(
        common_average(n_channels) if n_channels > 2 else np.eye(n_channels), band
    )


def _by_class(x: Floats, trials: Floats, labels: Ints) -> Averages:
    groups = [trials[labels == k] for k in np.unique(labels)]
    errors = [group.std(axis=0, ddof=1) / np.sqrt(len(group)) for group in groups]
    return Averages(x, np.array([group.mean(axis=0) for group in groups]), np.array(errors))
