"""Small stand-ins for a person's own anatomy, and measures of lead fields."""

import mne
import numpy as np
from mne.io.constants import FIFF


def topography_error(a, b):
    """The relative difference measure of each column, after the common average."""
    a, b = (x - x.mean(axis=0) for x in (a, b))
    return np.linalg.norm(a / np.linalg.norm(a, axis=0) - b / np.linalg.norm(b, axis=0), axis=0)


def gain_ratio(a, b):
    return a.std(axis=0) / b.std(axis=0)


def mne_forward(names, electrodes, sources, conductor, normals=None):
    """MNE's own solution, with all positions in one frame."""
    info = mne.create_info(list(names), 100.0, "eeg")
    places = dict(zip(names, electrodes, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), verbose="error")
    normals = np.tile([0.0, 0.0, 1.0], (len(sources), 1)) if normals is None else normals
    space = mne.setup_volume_source_space(pos={"rr": sources, "nn": normals}, verbose="error")
    same = mne.transforms.Transform("head", "mri")
    return mne.make_forward_solution(info, same, space, conductor, meg=False, verbose="error")


def mne_bem(layers, conductivities, solver="mne"):
    ids = (FIFF.FIFFV_BEM_SURF_ID_BRAIN, FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_HEAD)
    surfaces = [
        {
            "rr": layer.vertices,
            "tris": layer.triangles,
            "np": len(layer.vertices),
            "ntri": len(layer.triangles),
            "id": kind,
            "sigma": sigma,
            "coord_frame": FIFF.FIFFV_COORD_MRI,
        }
        for layer, kind, sigma in zip(layers, ids, conductivities, strict=True)
    ]
    for surface in surfaces:
        mne.surface.complete_surface_info(surface, copy=False, verbose="error")
    return mne.make_bem_solution(surfaces[::-1], solver=solver, verbose="error")


def write_positions(path, names, points, fiducials=None, header="name\tx\ty\tz"):
    rows = list(zip(names, points, strict=True))
    if fiducials is not None:
        rows += zip(("LPA", "Nasion", "RPA"), fiducials, strict=True)
    lines = ["\t".join([name, *(f"{value:.9f}" for value in at)]) for name, at in rows]
    path.write_text("\n".join([header, *lines]) + "\n", encoding="utf-8")
    return path
