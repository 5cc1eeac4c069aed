"""The wire format: one frame a message, holding a topic, a space and a JSON object."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

VERSION = 1
DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"


class Decision(NamedTuple):
    """What the decoder makes of one window, or of one marker's epoch.

    Read fields by name: later releases may add some.
    """

    seq: int
    """Counts decisions from 0, so that a subscriber sees what it missed."""
    sample: int
    """How many input samples lie before the window's end."""
    t: float
    """The window's last sample on the daemon's LSL clock, or in seconds into the file."""
    p: dict[str, float]
    """The probability of each class."""
    label: str | None
    """The decided class; None where there is none or the signal cannot be trusted."""
    flags: tuple[str, ...]
    """Reasons to doubt the decision."""
    processing_ms: float
    onset: int | None = None
    """The marker's sample, from decoders that decide once a marker."""


class Status(NamedTuple):
    """The daemon's state: searching, ready, running, stalled or stopped."""

    state: str
    reason: str


class DecisionEncoder:
    """Writes decisions as JSON by filling a template, several times faster than `json.dumps`."""

    def __init__(self, classes: Iterable[str], prefix: bytes = b"decision ") -> None:
        names = [json.dumps(name).encode() for name in classes]
        p = b",".join(name.replace(b"%", b"%%") + b":%.10f" for name in names)
        self._labels = [*names, b"null"]
        self._template = (
            b'%b{"v":%d,"seq":%%d,"sample":%%d,"t":%%.6f,"p":{%b},"label":%%b,"flags":%%b,'
            b'"processing_ms":%%.3f%%b}' % (prefix, VERSION, p)
        )

    def encode(
        self,
        seq: int,
        sample: int,
        t: float,
        p: list[float],
        label: int,
        flags: tuple[str, ...],
        processing_ms: float,
        onset: int | None,
    ) -> bytes:
        """Encode one decision. `label` indexes the classes; -1 stands for none."""
        return self._template % (
            seq,
            sample,
            t,
            *p,
            self._labels[label],
            json.dumps(flags, separators=(",", ":")).encode() if flags else b"[]",
            processing_ms,
            b"" if onset is None else b',"onset":%d' % onset,
        )


def encode(topic: str, body: Mapping[str, Any]) -> bytes:
    """Encode a message of any topic."""
    text = json.dumps({"v": VERSION, **body}, separators=(",", ":"), allow_nan=False)
    return f"{topic} {text}".encode()


def parse(frame: bytes) -> Decision | Status | None:
    """Read a frame. Unknown topics give None, and unknown keys are ignored."""
    topic, _, text = frame.partition(b" ")
    if topic == b"status":
        body = json.loads(text)
        return Status(body["state"], body["reason"])
    if topic == b"decision":
        body = json.loads(text)
        body["flags"] = tuple(body["flags"])
        return Decision(**{key: body[key] for key in Decision._fields if key in body})
    return None
