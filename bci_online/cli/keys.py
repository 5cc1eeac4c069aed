"""`bci-online keys`."""

from pathlib import Path

import click

from bci_online.publishing.keys import DEFAULT_CLIENT, make_keys


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="keys")
@click.argument("clients", metavar="[CLIENT]...", nargs=-1)
def command(folder: Path, clients: tuple[str, ...]) -> None:
    """Make keys, so that only listed clients can subscribe.

    Prints each new client's file. Run it again to add clients; no key is ever replaced.
    """
    files = make_keys(folder, clients or (DEFAULT_CLIENT,))
    for file in files:
        click.echo(file)
    click.echo(
        f"Start the daemon with --keys {folder}, and give each client its own file, as in "
        f"`bci-online listen --keys {files[0]}`.",
        err=True,
    )
