"""`bci-online completion`."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

_SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the script that makes Tab complete commands and options.

    For bash or zsh, put `eval "$(bci-online completion SHELL)"` in ~/.bashrc or ~/.zshrc. For fish,
    save the output as ~/.config/fish/completions/bci-online.fish.
    """
    root = context.find_root().command
    click.echo(_SHELLS[shell](root, {}, "bci-online", "_BCI_ONLINE_COMPLETE").source())
