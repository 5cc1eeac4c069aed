"""`bci-online run`."""

import gc
import logging
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import click

from bci_online.cli import options
from bci_online.logs import set_up_logging
from bci_online.publishing.messages import DEFAULT_ADDRESS
from bci_online.stopping import stop_on_signals

log = logging.getLogger(__name__)

_GIL_TURN_S = 0.0002


@click.command()
@click.argument("model_file", metavar="MODEL", type=options.FILE)
@options.live_stream
@click.option(
    "--publish", default=DEFAULT_ADDRESS, show_default=True, help="Where subscribers connect."
)
@options.markers
@options.cue
@options.channels
@click.option("--record", type=options.FILE, metavar="FILE.xdf", help="Keep the whole sitting.")
@click.option("--log-json", is_flag=True, help="Log one JSON object a line.")
def command(
    model_file: Path,
    stream: str | None,
    source_id: str | None,
    publish: str,
    markers: str | None,
    cues: tuple[str, ...],
    cap: str | None,
    unit: str | None,
    bad: tuple[str, ...],
    record: Path | None,
    log_json: bool,
) -> None:
    """Decode an LSL stream and publish the decisions, until stopped."""
    set_up_logging(log_json)
    with stop_on_signals() as stop, ExitStack() as stack:
        from bci_online.acquisition.discovery import Finder
        from bci_online.acquisition.layout import ChannelOptions
        from bci_online.publishing.publisher import Publisher

        channel_options = ChannelOptions(cap, unit, bad)
        channel_options.check()
        publisher = stack.enter_context(closing(Publisher(publish)))
        # The search goes on while numba loads.
        finder = stack.enter_context(closing(Finder()))

        from bci_online.daemon.announcer import Announcer
        from bci_online.daemon.archive import Archive
        from bci_online.daemon.daemon import Daemon
        from bci_online.daemon.notices import Notices
        from bci_online.daemon.track import Job, compile_kernels
        from bci_online.pipeline.loading import load_model

        model = load_model(model_file)
        archive = stack.enter_context(closing(Archive(record))) if record else None
        job = Job(model, channel_options, cues, Announcer(publisher), archive, Notices())
        compile_kernels(model)
        log.info("Publishing %s on %s.", " and ".join(model.classes), publisher.address)
        sys.setswitchinterval(_GIL_TURN_S)
        gc.freeze()
        Daemon(job, finder, stop, stream, source_id, markers).run()
