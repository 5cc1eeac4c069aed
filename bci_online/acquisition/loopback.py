"""Keeping LSL on this machine, for the demo, benchmarks and tests."""

import atexit
import os
import secrets
import shutil
import socket
import tempfile
from pathlib import Path

from bci_online.errors import BciError

_CONFIG = """\
[ports]
IPv6 = disable
MulticastPort = {port}
BasePort = {base_port}

[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}

[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}

[log]
level = -3
"""


def confine_to_loopback() -> str:
    """Give this process and its children a private LSL session on loopback; return its id.

    liblsl reads its configuration once, at first use, and on any fault falls back to the whole
    network without raising. The session id is the proof that it read ours.
    """
    session = f"bci-online-{secrets.token_hex(8)}"
    # Ports of its own, below the ephemeral range, keep sessions out of each other's way.
    port = 17000 + 40 * secrets.randbelow(370)
    folder = tempfile.mkdtemp(prefix="bci-online-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    config = Path(folder) / "lsl_api.cfg"
    config.write_text(_CONFIG.format(port=port, base_port=port + 1, session=session))
    os.environ["LSLAPICFG"] = str(config)

    import pylsl

    probe = pylsl.StreamOutlet(pylsl.StreamInfo("probe", "probe", source_id=session))
    if probe.get_info().session_id() != session:
        raise BciError(
            "LSL could not be confined to this machine, because this process had already used "
            "it. Start from a fresh process."
        )
    return session


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
