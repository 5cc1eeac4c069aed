"""Pack the template's cortex for the monitor's page, which cannot import `calibration`.

The file is little-endian 16-bit integers: the counts of vertices and of one hemisphere's triangles;
x, y, z in tenths of a millimetre and sulcal depth in hundredths, for each vertex; and
the left hemisphere's triangles, which the right one repeats.
"""

from pathlib import Path

import numpy as np

from calibration.head.cortex import cortex_mesh

TARGET = Path(__file__).parents[1] / "bci_online" / "monitor" / "static" / "cortex.bin"


def packed_cortex() -> bytes:
    vertices, triangles, depth = cortex_mesh()
    left, right = np.split(triangles, 2)
    if not np.array_equal(left + len(vertices) // 2, right):
        raise ValueError("the hemispheres have different triangles")
    table = np.rint(np.column_stack([1e4 * vertices, 100 * depth]))
    parts = np.array([len(vertices), len(left)]), table, left
    return b"".join(part.astype("<i2").tobytes() for part in parts)


if __name__ == "__main__":
    TARGET.write_bytes(packed_cortex())
