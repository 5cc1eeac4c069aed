"""Opening a recording of any format."""

from pathlib import Path

from bci_online.recordings.checks import reading
from bci_online.recordings.edf import read_edf
from bci_online.recordings.events import with_all_events
from bci_online.recordings.from_mne import wrap
from bci_online.recordings.recording import Recording


def open_recording(
    path: Path, *, events: Path | None = None, stream: str | None = None
) -> Recording:
    with reading(path):
        if path.suffix.lower() in (".edf", ".bdf"):
            return with_all_events(*read_edf(path))
        import mne

        if path.name.endswith("epo.fif"):
            return wrap(mne.read_epochs(path, preload=False, verbose="error"), path, "FIF")
        return wrap(mne.io.read_raw_fif(path, verbose="error"), path, "FIF")
