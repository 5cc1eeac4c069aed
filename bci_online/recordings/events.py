"""A recording's events."""

from collections.abc import Sequence

from bci_online.recordings.recording import Recording


def with_all_events(recording: Recording, others: Sequence[Recording] = ()) -> Recording:
    return recording
