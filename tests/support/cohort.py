"""Small recordings that fit in a fraction of a second, and cohorts of them."""

import csv

import mne
import numpy as np

CHANNELS = ["Fz", "FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz", "Oz"]
RATE_HZ = 128
PERIOD_S = 6
_PLACES = {0: "C4", 1: "C3", 2: "Cz"}


def small_raw(seed, markers=("left", "right"), n_each=6, strength=1.0):
    """Noise in which each class has an 11-Hz rhythm and a wave at 300 ms, on its own channel."""
    rng = np.random.default_rng(seed)
    order = np.concatenate([rng.permutation(len(markers)) for _ in range(n_each)])
    onsets_s = 3 + PERIOD_S * np.arange(len(order))
    eeg_uv = rng.normal(scale=10, size=(len(CHANNELS), (onsets_s[-1] + PERIOD_S) * RATE_HZ))
    t = np.arange(4 * RATE_HZ) / RATE_HZ
    response_uv = 8 * np.sin(2 * np.pi * 11 * t) + 25 * np.exp(-(((t - 0.3) / 0.06) ** 2))
    for onset_s, label in zip(onsets_s, order, strict=True):
        eeg_uv[CHANNELS.index(_PLACES[label]), onset_s * RATE_HZ :][: len(t)] += (
            strength * response_uv
        )
    raw = mne.io.RawArray(1e-6 * eeg_uv, mne.create_info(CHANNELS, RATE_HZ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets_s, 4, [markers[k] for k in order]))


def small_file(path, seed, **how):
    path.parent.mkdir(parents=True, exist_ok=True)
    small_raw(seed, **how).save(path, overwrite=True, verbose="error")
    return path


def small_cohort(folder, names):
    """Write two runs a person, and the table that lists them."""
    table = folder / "people.csv"
    with table.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["person", "file"])
        for i, name in enumerate(names):
            for run in range(2):
                small_file(folder / "eeg" / f"p{i}r{run}_raw.fif", 10 * i + run, strength=0.4)
                writer.writerow([name, f"eeg/p{i}r{run}_raw.fif"])
    return table
