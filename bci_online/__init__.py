"""A real-time brain-computer interface: EEG in over LSL, probabilities out over ZeroMQ.

The names in ``__all__`` are the public API; every submodule is internal.
"""

from bci_online.errors import BciError
from bci_online.publishing.client import subscribe
from bci_online.publishing.messages import Decision, Status

__all__ = ["BciError", "Decision", "Status", "subscribe"]
