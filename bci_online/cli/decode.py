"""`bci-online decode`."""

import sys
from pathlib import Path
from time import perf_counter

import click

from bci_online.cli import options


@click.command()
@click.argument("model_file", metavar="MODEL", type=options.FILE)
@click.argument("file", metavar="RECORDING", type=options.FILE)
@options.channels
@options.cue
@options.events
@options.file_stream
def command(
    model_file: Path,
    file: Path,
    cap: str | None,
    unit: str | None,
    bad: tuple[str, ...],
    cues: tuple[str, ...],
    events: Path | None,
    stream: str | None,
) -> None:
    """Print a recording's decisions, one JSON object a line."""
    from bci_online import flags
    from bci_online.acquisition.layout import ChannelOptions
    from bci_online.decoding import decode_recording
    from bci_online.pipeline.loading import load_model
    from bci_online.publishing.messages import DecisionEncoder
    from bci_online.recordings.reading import open_recording

    model = load_model(model_file)
    recording = open_recording(file, events=events, stream=stream)
    encoder = DecisionEncoder(model.classes, prefix=b"")
    outcomes = decode_recording(model, recording, ChannelOptions(cap, unit, bad), cues)
    started = perf_counter()
    for seq, (sample, p, label, bits, onset) in enumerate(outcomes):
        t, spent_ms = recording.time_of(sample - 1), (perf_counter() - started) * 1e3
        line = encoder.encode(seq, sample, t, p, label, flags.names(bits), spent_ms, onset)
        sys.stdout.write(line.decode() + "\n")
        started = perf_counter()
    sys.stdout.flush()
