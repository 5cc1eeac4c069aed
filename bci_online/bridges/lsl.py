"""Decisions as LSL streams."""

import socket
from collections.abc import Sequence
from typing import Any

import pylsl

from bci_online.acquisition.discovery import OWN_OUTPUT
from bci_online.publishing.messages import Decision


class LslBridge:
    """Sends one sample a decision on each of two streams, with the same stamp.

    The first has nothing but the probabilities, so that an app may sum them or take the largest.
    Its companion says whether to trust them.
    """

    def __init__(self, name: str, classes: Sequence[str]) -> None:
        self._classes = list(classes)
        self._verdicts = _outlet(f"{name}-verdict", "Verdict", ("label", "doubtful"), "int32")
        self._probabilities = _outlet(name, "Probabilities", classes, "float32")

    def decision(self, decision: Decision) -> None:
        label = -1 if decision.label is None else self._classes.index(decision.label)
        self._verdicts.push_sample([label, int(bool(decision.flags))], decision.t)
        self._probabilities.push_sample([decision.p[name] for name in self._classes], decision.t)


def _outlet(name: str, kind: str, labels: Sequence[str], number_type: str) -> Any:
    # A lasting source id lets inlets rejoin after a restart.
    source_id = f"{OWN_OUTPUT}{name}@{socket.gethostname()}"
    info = pylsl.StreamInfo(name, kind, len(labels), pylsl.IRREGULAR_RATE, number_type, source_id)
    channels = info.desc().append_child("channels")
    for label in labels:
        channel = channels.append_child("channel")
        channel.append_child_value("label", label)
        channel.append_child_value("type", kind)
    return pylsl.StreamOutlet(info)
