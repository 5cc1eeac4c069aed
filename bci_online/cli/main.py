"""The entry point: finds commands, and turns errors into messages."""

import os
import sys
from importlib import import_module
from typing import Any

import click

from bci_online.errors import BciError
from bci_online.logs import set_up_logging

_OWN_COMMANDS = (
    "bench",
    "collect",
    "completion",
    "decode",
    "inspect",
    "keys",
    "listen",
    "record",
    "replay",
    "run",
    "streams",
)


def _plugins() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group="bci_online.commands")}


class _Commands(click.Group):
    """Imports a command only when it is asked for, so that each starts quickly."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted([*_OWN_COMMANDS, *_plugins()])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _OWN_COMMANDS:
            return import_module(f"bci_online.cli.{cmd_name}").command
        plugin = _plugins().get(cmd_name)
        return plugin.load() if plugin else None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BciError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bci-online")
def cli() -> None:
    """Decode EEG in real time: LSL in, class probabilities out over ZeroMQ."""
    set_up_logging()


def main() -> None:
    # Our matrices are small: BLAS threads would only spin on the cores that acquisition needs.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    cli(prog_name="bci-online")
