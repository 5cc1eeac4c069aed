"""Hosts and ports as people type them, and whether they stay on this machine."""

import errno
import ipaddress
import os
import socket
from typing import NamedTuple

from bci_online.errors import BciError

LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str | int, option: str) -> Address:
    """Read `PORT`, which means loopback, or `HOST:PORT`. Errors name the `option`."""
    host, _, port = str(text).strip().rpartition(":")
    fits = port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16
    if not fits or "/" in host:
        raise BciError(
            f"{option} {text!r} is not a port from 0 to 65535. Give PORT or HOST:PORT, such as "
            f"8080 or {LOOPBACK}:8080."
        )
    host = host.strip("[]").lower()
    return Address({"": LOOPBACK, "localhost": LOOPBACK, "*": "0.0.0.0"}.get(host, host), int(port))


def parse_endpoint(text: str, option: str) -> str:
    """Read a ZeroMQ endpoint; `PORT` and `HOST:PORT` mean TCP. Errors name the `option`."""
    transport, _, place = text.strip().rpartition("://")
    if transport not in ("", "tcp") or place.endswith(":*"):
        return text.strip()
    # ZeroMQ would take port 99999 for 34463, and cannot bind to `localhost`.
    return f"tcp://{parse_address(place, option)}"


def is_loopback(host: str) -> bool:
    """Judge by the text alone: what a name resolves to is for others to change."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() in ("localhost", "lo", "lo0")


def stays_local(endpoint: str) -> bool:
    """Whether only this machine can reach a ZeroMQ endpoint."""
    transport, _, place = endpoint.partition("://")
    return transport in ("ipc", "inproc") or is_loopback(place.rpartition(":")[0])


def listen(address: Address, option: str) -> socket.socket:
    """Open a listening socket; port 0 takes a free one. Errors name the `option`."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family)
    except (OSError, TypeError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        if number == errno.EADDRINUSE:
            cause = "another program is using it"
        else:
            cause = os.strerror(number).lower() if number > 0 else "the host is unknown"
        raise BciError(
            f"Cannot serve on {address}: {cause}. Choose another with {option}, such as "
            f"{option} {8081 if address.port == 8080 else 8080}."
        ) from error
