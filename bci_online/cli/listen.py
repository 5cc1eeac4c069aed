"""`bci-online listen`."""

import json
from contextlib import suppress
from itertools import islice
from pathlib import Path

import click

from bci_online.errors import BciError
from bci_online.logs import printable
from bci_online.publishing.client import subscribe
from bci_online.publishing.messages import DEFAULT_ADDRESS, VERSION, Decision, Status


def describe(decision: Decision) -> str:
    """A decision as one line for people."""
    width = 20 // len(decision.p)
    bars = "  ".join(
        f"{name} {'#' * round(p * width):.<{width}} {p:4.0%}" for name, p in decision.p.items()
    )
    flags = f" [{', '.join(decision.flags)}]" if decision.flags else ""
    return printable(f"{bars}  -> {decision.label or 'no decision'}{flags}")


@click.command()
@click.argument("address", default=DEFAULT_ADDRESS)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--count", type=click.IntRange(min=1), help="End after this many decisions.")
@click.option(
    "--timeout", type=click.FloatRange(min=0), help="Fail after this many silent seconds."
)
@click.option(
    "--keys", type=click.Path(path_type=Path), help="This client's file from `bci-online keys`."
)
def command(
    address: str, as_json: bool, count: int | None, timeout: float | None, keys: Path | None
) -> None:
    """Show a running daemon's decisions, and its state when that changes."""
    shown: list[Status] = []

    def show(status: Status) -> None:
        if [status] != shown:
            shown[:] = [status]
            click.echo(printable(": ".join(filter(None, status))), err=True)

    click.echo(f"Listening on {address}.", err=True)
    try:
        with suppress(KeyboardInterrupt):
            decisions = subscribe(address, timeout_s=timeout, on_status=show, keys=keys)
            for decision in islice(decisions, count):
                body = {"v": VERSION, **decision._asdict()}
                if decision.onset is None:
                    del body["onset"]
                click.echo(
                    json.dumps(body) if as_json else f"{decision.seq:6d}  {describe(decision)}"
                )
    except TimeoutError:
        state = (
            f"The daemon is {shown[0].state}."
            if shown
            else "Is `bci-online run` running there? If it has --keys, pass yours; if not, none."
        )
        raise BciError(f"No decision came from {address} in {timeout:g} s. {state}") from None
