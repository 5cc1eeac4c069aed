"""The template's cortex, for pictures."""

import numpy as np

from bci_online.arrays import Floats, Ints
from calibration.head.scalp_field import DATA


def cortex_mesh() -> tuple[Floats, Ints, Floats]:
    """Give vertices (metres, in the sources' frame), triangles and sulcal depth.

    The first half of the vertices and of the triangles is the left hemisphere. Triangles wind
    counter-clockwise seen from outside. Depth is positive in sulci and negative on gyri.
    """
    with np.load(DATA / "cortex.npz") as file:
        return (
            file["vertices"].astype(np.float64),
            file["triangles"].astype(np.int64),
            file["sulcal_depth"].astype(np.float64),
        )
