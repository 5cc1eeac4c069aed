"""Stages turn a window of filtered signal into probabilities; each recipe names one."""

import pkgutil
from importlib import import_module

import numpy as np

from bci_online.arrays import Floats
from bci_online.model.schema import Model, require

NO_LABEL = -1
WAIT = -2


class Stage:
    """The base of all stages. The stage called `name` is the `STAGE` of the module `name` here.

    A constructor takes its arrays through `model.decoder`, which checks their shapes, and
    allocates every buffer: kernels check no bounds, and a model file may be damaged.
    Positions count work samples since the start or the last `restart`.
    """

    uses_cues = False
    """Whether a stage on sliding windows wants `cue` called."""
    flags = 0
    """Bits that `decide` may set to flag its latest decision."""

    def __init__(self, model: Model) -> None:
        self.p = np.full(len(model.classes), 1 / len(model.classes))

    def decide(self, window: Floats, end: int, flags: int) -> int:
        """Fill `p`; return the class's index or NO_LABEL, or WAIT if shown an epoch early.

        window : (n_times, n_columns) float64, contiguous, finite; not to be changed or kept.
        end : the position just after the window.
        flags : what is wrong with the signal in it.
        """
        raise NotImplementedError

    def after(self, window: Floats, end: int, flags: int) -> None:
        """Do slow work on a sliding window: after its decision is out and before the next."""

    def cue(self, position: float) -> None:
        """Hear of a cue before the next window's end. A late one may lie several windows back."""

    def restart(self) -> None:
        """Hear that the signal starts afresh, and positions from 0."""


def build_stage(model: Model) -> Stage:
    name = model.decoder.stage
    known = [module.name for module in pkgutil.iter_modules(__path__)]
    require(name in known, f"its decoder {name!r} is unknown; a newer release may have it")
    return import_module(f"{__name__}.{name}").STAGE(model)
