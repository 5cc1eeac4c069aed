"""A subscriber that notes when each decision arrives, on the clock that all processes share.

    python -m bci_online.bench.stopwatch ADDRESS N_SUBSCRIBERS

With several subscribers a decision arrives when the last of them has it. The results are printed,
as JSON, once standard input closes.
"""

import json
import os
import sys
import threading
from time import perf_counter

import zmq


def _listen(sockets: list[zmq.Socket[bytes]], arrivals: list[tuple[float, bytes]]) -> None:
    while True:
        for socket in sockets:
            frame = socket.recv()
        arrivals.append((perf_counter(), frame))


def main(address: str, n_subscribers: int) -> None:
    context = zmq.Context()
    sockets = [context.socket(zmq.SUB) for _ in range(n_subscribers)]
    monitors = [socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) for socket in sockets]
    for socket in sockets:
        socket.subscribe(b"decision ")
        socket.connect(address)
    for monitor in monitors:
        monitor.recv_multipart()
    arrivals: list[tuple[float, bytes]] = []
    threading.Thread(target=_listen, args=(sockets, arrivals), daemon=True).start()
    print("connected", flush=True)
    sys.stdin.read()
    decisions = [(at, json.loads(frame.partition(b" ")[2])) for at, frame in list(arrivals)]
    json.dump(
        [(at, d["sample"], d["flags"], d["processing_ms"]) for at, d in decisions], sys.stdout
    )
    sys.stdout.flush()
    os._exit(0)  # The listening thread is blocked in a socket, which cannot be closed from here.


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
