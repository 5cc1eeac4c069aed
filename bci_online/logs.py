"""Logs on standard error, as text or as JSON lines."""

import json
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from queue import Full, Queue

_PACKAGES = ("bci_online", "calibration")
_MOST_WAITING = 1000


def printable(text: str) -> str:
    """Escape control characters, so that text from a stream or file cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        return level + printable(record.getMessage())


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level = record.levelname.lower()
        return json.dumps({"time": time, "level": level, "message": record.getMessage()})


class _Stderr(logging.Handler):
    """Looks the stream up each time, because a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def set_up_logging(as_json: bool = False) -> None:
    handler = _Stderr()
    handler.setFormatter(_Json() if as_json else _Text())
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


class _Later(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.waiting: Queue[logging.LogRecord | None] = Queue(_MOST_WAITING)

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(Full):
            self.waiting.put_nowait(record)


@contextmanager
def logging_in_background() -> Iterator[None]:
    """Let no thread wait for standard error, which a full pipe or a paused console holds up."""
    logger, later = logging.getLogger(_PACKAGES[0]), _Later()
    handlers = logger.handlers

    def write() -> None:
        while record := later.waiting.get():
            for handler in handlers:
                handler.handle(record)

    thread = threading.Thread(target=write, name="log", daemon=True)
    thread.start()
    logger.handlers = [later]
    try:
        yield
    finally:
        later.waiting.put(None)
        thread.join()
        logger.handlers = handlers
