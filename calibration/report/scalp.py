"""Maps of the scalp, seen from above with the nose up."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse
from scipy.interpolate import RBFInterpolator

from bci_online.arrays import Floats
from calibration.head.model import Anatomy, electrode_positions
from calibration.recipe import ScalpMap
from calibration.report.drawing import INK, Panel, picture, scale_of

_HEAD = 1.2
"""The outline's radius, where the ring through Fpz, T7 and Oz has 1."""
_REACH = 0.55
"""Further than this from every electrode, nothing is known, and nothing is drawn."""
_FEWEST_TO_INTERPOLATE = 8


def flatten(positions: Floats) -> Floats:
    """Project azimuthally about Cz, so that the radius is the angle from it in right angles."""
    left, right, front, back, top = electrode_positions(["T7", "T8", "Fpz", "Oz", "Cz"])
    centre = (left + right + front + back) / 4
    axes = np.array([(right - left) / 2, (front - back) / 2, top - centre])
    x, y, z = ((positions - centre) @ np.linalg.inv(axes)).T
    radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def scalp_panels(
    maps: Sequence[ScalpMap], channels: Sequence[str], anatomy: Anatomy
) -> list[Panel]:
    """Channels of unknown position are left out; with none placed there is no map."""
    places = flatten(electrode_positions(channels, anatomy))
    panels = []
    for shown in maps:
        known = np.isfinite(places).all(axis=1) & np.isfinite(shown.values)
        if known.any():
            panels.append(_panel(shown.title, places[known], np.asarray(shown.values)[known]))
    return panels


def _panel(title: str, places: Floats, values: Floats) -> Panel:
    high = float(abs(values).max()) or 1.0
    low, colours = (-high, "RdBu_r") if values.min() < 0 else (0.0, "Purples")
    shading = {"cmap": colours, "vmin": low, "vmax": high}
    edge = max(_HEAD, float(np.hypot(*places.T).max()) + 0.06)
    axes = Figure((2, 2), 140).add_axes((0, 0, 1, 1), aspect="equal")
    axes.set_axis_off()
    if len(places) < _FEWEST_TO_INTERPOLATE or np.linalg.matrix_rank(places - places[0], 0.05) < 2:
        axes.scatter(*places.T, 90, values, edgecolors=INK, linewidths=0.6, **shading)
    else:
        line = np.linspace(-edge, edge, 160)
        grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        field = RBFInterpolator(places, values, kernel="linear", smoothing=1e-6)(grid)
        nearest = np.min([np.hypot(*(grid - place).T) for place in places], axis=0)
        field = np.where(nearest < _REACH, field, np.nan).reshape(len(line), -1)
        extent = (-edge, edge, -edge, edge)
        image = axes.imshow(field, origin="lower", extent=extent, **shading)
        image.set_clip_path(Circle((0, 0), edge, transform=axes.transData))
        axes.scatter(*places.T, 2.5, INK, linewidths=0)
    outline = {"fill": False, "edgecolor": INK, "linewidth": 0.9}
    axes.add_patch(Circle((0, 0), edge, **outline))
    for side in (-1, 1):
        axes.add_patch(Ellipse((side * 1.04 * edge, 0), 0.08 * edge, 0.32 * edge, **outline))
    axes.plot(edge * np.array([-0.12, 0, 0.12]), edge * np.array([0.99, 1.12, 0.99]), INK, lw=0.9)
    axes.set(xlim=(-1.15 * edge, 1.15 * edge), ylim=(-1.12 * edge, 1.18 * edge))
    ends = (np.format_float_positional(x, 2, fractional=False, trim="-") for x in (low, high))
    return Panel(title, picture(axes), scale=scale_of(mpl.colormaps[colours], *ends))
