"""Ending cleanly on SIGINT and SIGTERM."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


class StopFlag:
    """A request to stop. Unlike an `Event` it has no lock, so a signal handler may set it."""

    requested = False

    def request(self, *_: object) -> None:
        self.requested = True


@contextmanager
def stop_on_signals() -> Iterator[StopFlag]:
    stop = StopFlag()
    names = ("SIGINT", "SIGTERM", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    previous = {number: signal.signal(number, stop.request) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
