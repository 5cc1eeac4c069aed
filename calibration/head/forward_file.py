"""A head model from a forward solution that MNE computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from bci_online.arrays import Floats
from bci_online.errors import BciError
from calibration.head.geometry import head_frame, moved, spread_out
from calibration.head.landmarks import name_key, template_landmarks
from calibration.head.position_files import Measured
from calibration.head.registration import fit_to_scalp
from calibration.head.scalp_field import N_SOURCES


@dataclass(frozen=True)
class Forward:
    """The EEG part of a forward file. Positions are moved into the template's frame."""

    path: Path
    electrodes: dict[str, Floats]
    """By `name_key`, in the order of the lead field's rows."""
    lead_field: Floats
    positions: Floats
    normals: Floats | None
    """Along the lead field's own axes; None for sources that fill a volume."""

    def select(self, keys: Sequence[str], space: str) -> tuple[Floats, Floats]:
        """Give the lead field and the positions, thinned to the template's number of sources."""
        is_free = self.lead_field.shape[2] == 3
        if space == "free" and not is_free:
            raise BciError(
                f"{self.path} has fixed orientations, and this recipe needs free ones. Save the "
                "forward solution as mne.make_forward_solution gives it."
            )
        chosen = spread_out(self.positions, N_SOURCES[space])
        rows = [list(self.electrodes).index(key) for key in keys]
        lead_field = self.lead_field[rows][:, chosen].astype(np.float64)
        if space == "fixed" and is_free:
            if self.normals is None:
                raise BciError(
                    f"{self.path} has sources in a volume, and this recipe needs them normal to "
                    "the cortex. Compute it on a source space from mne.setup_source_space."
                )
            lead_field = np.sum(lead_field * self.normals[chosen], axis=2, keepdims=True)
        return lead_field, self.positions[chosen]


def read_forward(path: Path) -> Forward:
    try:
        with mne.use_log_level("error"):
            forward = mne.read_forward_solution(path)
    # MNE has no one exception for a damaged file.
    except Exception as error:
        raise BciError(
            f"Cannot read a forward solution from {path} ({error}). Give a file written by "
            "mne.write_forward_solution."
        ) from error
    channels = forward["info"]["chs"]
    rows = {
        name_key(channel["ch_name"]): row
        for row, channel in enumerate(channels)
        if mne.channel_type(forward["info"], row) == "eeg"
    }
    if not rows:
        raise BciError(f"{path} has no EEG channels. Compute it with eeg=True.")
    positions = forward["source_rr"]
    lead_field = forward["sol"]["data"][list(rows.values())].reshape(len(rows), len(positions), -1)
    if not np.isfinite(lead_field).all():
        raise BciError(
            f"The lead field in {path} has values that are not finite. Compute it again."
        )
    if forward["coord_frame"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        raise BciError(
            f"{path} is not in head coordinates. Compute it with mne.make_forward_solution."
        )
    normals = None
    if all(space["type"] != "vol" for space in forward["src"]):
        normals = np.vstack([_normals(space) for space in forward["src"]])

    # MNE's head frame has its axes through the fiducials, which is all that registration needs.
    template = template_landmarks()
    fiducials = moved(head_frame(template.fiducials), template.fiducials)
    electrodes = {key: channels[row]["loc"][:3] for key, row in rows.items()}
    affine = fit_to_scalp(Measured(path, electrodes, fiducials, "m"), template)
    electrodes = {key: moved(affine, at) for key, at in electrodes.items()}
    return Forward(path, electrodes, lead_field, moved(affine, positions), normals)


def _normals(space: dict) -> Floats:
    """Give the mean normal of each source's patch of cortex, where the file has patches."""
    if space.get("patch_inds") is None:
        return space["nn"][space["vertno"]]
    sums = np.array([space["nn"][space["pinfo"][i]].sum(axis=0) for i in space["patch_inds"]])
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)
