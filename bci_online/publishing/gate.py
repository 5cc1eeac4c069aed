"""Admitting only listed clients, by ZeroMQ's authentication protocol (RFC 27)."""

import logging
import threading
from contextlib import suppress

import zmq
from zmq.utils import z85

from bci_online.publishing.keys import ServerKeys

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20


def lock(socket: zmq.Socket, keys: ServerKeys) -> None:
    """Encrypt a socket that is not yet bound, and check its clients until its context ends."""
    # Without a handler, anyone who knows the server's public key would get in.
    handler = socket.context.socket(zmq.REP)
    handler.linger = 0
    handler.bind("inproc://zeromq.zap.01")
    threading.Thread(target=_answer, args=(handler, keys.allowed), name="gate", daemon=True).start()
    socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
    socket.curve_server = True
    socket.zap_domain = b"bci-online"


def _answer(handler: zmq.Socket, allowed: frozenset[bytes]) -> None:
    """Sleeps in `recv` without the GIL; pyzmq's own handler would bring an event loop along."""
    refused: set[bytes] = set()
    with handler, suppress(zmq.ContextTerminated):
        while True:
            version, request, _, address, _, mechanism, *shown = handler.recv_multipart()
            key = z85.encode(shown[0]) if mechanism == b"CURVE" else b""
            verdict = b"200" if key in allowed else b"400"
            handler.send_multipart([version, request, verdict, b"", b"", b""])
            if key not in allowed and key not in refused and len(refused) < _MOST_WARNINGS:
                refused.add(key)
                log.warning(
                    "Refused a client at %s, whose key was not listed when the daemon started.",
                    address.decode(errors="replace"),
                )
