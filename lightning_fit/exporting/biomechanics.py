"""A motion as a gait laboratory takes it: joint angles, virtual markers, foot contacts as events, and a plot."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from lightning_fit.bodies.joint_angles import OPENSIM_COORDINATES, PELVIS_TRANSLATION, Angles, joint_angles
from lightning_fit.bodies.markers import place_markers
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import CONTACT_NAMES
from lightning_fit.exporting.cast import presence
from lightning_fit.exporting.clip import Performer
from lightning_fit.exporting.outputs import EVENTS_HEADER
from lightning_fit.problem.cleanup import motion_contacts

_CENTRAL_MARKERS = {"C7": "c7", "T10": "t10", "CLAV": "jugular_notch", "STRN": "xiphoid"}
_PAIRED_MARKERS = {
    **{"FHD": "head_front", "BHD": "head_back", "SHO": "acromion", "UPA": "upper_arm", "ELB": "elbow_outer"},
    **{"MEL": "elbow_inner", "FRM": "forearm", "WRA": "wrist_thumb", "WRB": "wrist_pinky", "FIN": "hand"},
    **{"ASI": "asis", "PSI": "psis", "THI": "thigh", "KNE": "knee_outer", "KNM": "knee_inner", "TIB": "shank"},
    **{"ANK": "ankle_outer", "MED": "ankle_inner", "HEE": "heel", "TOE": "forefoot", "MT5": "metatarsal_5"},
}
_CENTRES = {"HJC": "hip", "KJC": "knee", "AJC": "ankle", "SJC": "shoulder", "EJC": "elbow", "WJC": "wrist"}
_TRC_FIELDS = "DataRate CameraRate NumFrames NumMarkers Units OrigDataRate OrigDataStartFrame OrigNumFrames"
_PANELS = {
    "pelvis_anterior_tilt": "Pelvis: anterior tilt",
    "pelvis_obliquity": "Pelvis: left side up",
    "pelvis_heading": "Pelvis: heading",
    "lumbar_extension": "Trunk: extension",
    "lumbar_bending": "Trunk: bending to the right",
    "lumbar_rotation": "Trunk: rotation to the left",
    "hip_flexion": "Hip: flexion",
    "hip_adduction": "Hip: adduction",
    "hip_rotation": "Hip: internal rotation",
    "knee_angle": "Knee: flexion",
    "ankle_angle": "Ankle: dorsiflexion",
    "ankle_inversion": "Ankle: inversion",
    "arm_flex": "Shoulder: flexion",
    "shoulder_elevation": "Shoulder: elevation",
    "elbow_flex": "Elbow: flexion",
}
_SIDE_COLOURS = {"left": "#c0392b", "right": "#1f6fb2"}
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class GaitTrial:
    """One person's motion, on the shared clock and without the frames in which they are absent."""

    person: Performer
    body: BodyModel

    @cached_property
    def present(self) -> Bool[np.ndarray, " frames"]:
        return presence(self.person)

    @cached_property
    def times(self) -> Float[np.ndarray, " frames"]:
        return (self.person.first_frame + np.arange(len(self.present))) / self.person.motion.fps

    @cached_property
    def degrees(self) -> Angles:
        """The pelvis's translation stays in metres."""
        angles = joint_angles(self.person.motion, self.body)
        return {name: track if name in PELVIS_TRANSLATION else np.degrees(track) for name, track in angles.items()}

    @cached_property
    def contacts(self) -> Bool[np.ndarray, "frames 4"]:
        return motion_contacts(self.person.motion, self.body)

    def write_csv(self, path: Path) -> None:
        contacts = {f"contact_{name}": track for name, track in zip(CONTACT_NAMES, self.contacts.T, strict=True)}
        self._write_table(path, [], self.degrees | contacts, ",")

    def write_mot(self, path: Path) -> None:
        sizes = [f"nRows={self.present.sum()}", f"nColumns={1 + len(OPENSIM_COORDINATES)}"]
        header = ["Coordinates", "version=1", *sizes, "inDegrees=yes", "endheader"]
        self._write_table(path, header, {name: self.degrees[name] for name in OPENSIM_COORDINATES}, "\t")

    def write_trc(self, path: Path) -> None:
        """Plug-in Gait's markers, medial ones, and joint centres. Frames are all kept, and absent ones are NaN."""
        motion, body, sides = self.person.motion, self.body, {"L": "left", "R": "right"}
        sites = _CENTRAL_MARKERS | {
            s + k: f"{side}_{v}" for s, side in sides.items() for k, v in _PAIRED_MARKERS.items()
        }
        centres = {
            s + k: body.joint_names.index(f"{side}_{v}") for s, side in sides.items() for k, v in _CENTRES.items()
        }
        markers, labels, frames = place_markers(body, list(sites.values())).points, [*sites, *centres], len(motion)
        rate, first = f"{motion.fps:.6f}", self.person.first_frame + 1
        header = [
            ["PathFileType", "4", "(X/Y/Z)", "".join(c if c.isprintable() and c.isascii() else "_" for c in path.name)],
            _TRC_FIELDS.split(),
            [rate, rate, str(frames), str(len(labels)), "m", rate, str(first), str(frames)],
            ["Frame#", "Time", *(cell for label in labels for cell in (label, "", ""))],
            ["", "", *(f"{axis}{number}" for number in range(1, len(labels) + 1) for axis in "XYZ")],
            [],
        ]
        with path.open("w", encoding="utf-8", newline="\n") as file:
            file.writelines("\t".join(cells) + "\n" for cells in header)
            for start in range(0, frames, _CHUNK):
                some = slice(start, start + _CHUNK)
                posed = body.play(motion, some)
                parts = posed.points(markers), posed.joints[:, list(centres.values())]
                points = np.hstack([part.flatten(1).numpy(force=True) for part in parts])
                points[~self.present[some]] = np.nan
                rows = np.column_stack([first + np.arange(frames)[some], self.times[some], points])
                np.savetxt(file, rows, ["%d", *["%.6f"] * (rows.shape[1] - 1)], "\t")

    def write_events(self, path: Path) -> None:
        """A strike is the first frame of a contact, and an off the first frame after it."""
        changed = (self.contacts[1:] != self.contacts[:-1]) & (self.present[1:] & self.present[:-1])[:, None]
        lines = [EVENTS_HEADER]
        for frame, column in np.argwhere(changed) + np.array([1, 0]):
            side, part = CONTACT_NAMES[column].split("_")
            event = f"{part}_{'strike' if self.contacts[frame, column] else 'off'}"
            lines.append(f"{self.times[frame]:.6f},{self.person.first_frame + frame},{side},{event}")
        path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")

    def write_plot(self, path: Path) -> None:
        """The main angles over time. Bars under the legs' panels show when each foot is planted."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 11), layout="constrained")
        panels = figure.subplots(len(_PANELS) // 3, 3, sharex=True).ravel()
        dots = "." if len(self.times) == 1 else ""
        for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
            curves = {"": name} if name in self.degrees else {side: f"{name}_{side[0]}" for side in _SIDE_COLOURS}
            for row, (side, key) in enumerate(curves.items()):
                colour = _SIDE_COLOURS.get(side, "#333333")
                track = np.where(self.present, self.degrees[key], np.nan)
                axes.plot(self.times, track, color=colour, linewidth=1.2, marker=dots, label=side)
                if name.startswith(("hip", "knee", "ankle")):
                    planted = self.contacts[:, 2 * row : 2 * row + 2].any(axis=1) & self.present
                    bar = {"color": colour, "alpha": 0.4, "linewidth": 0, "transform": axes.get_xaxis_transform()}
                    axes.fill_between(self.times, 0.03 * row, 0.03 * (row + 1), where=planted, **bar)
            axes.set_title(title, loc="left", fontsize=10)
            axes.margins(x=0, y=0.12)
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
        figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
        figure.suptitle("Joint angles. Bars: the foot is planted", x=0.01, ha="left")
        figure.supxlabel("seconds")
        figure.supylabel("degrees")
        figure.savefig(path, format=path.suffix[1:].lower())

    def _write_table(self, path: Path, header: list[str], columns: Mapping[str, np.ndarray], separator: str) -> None:
        rows = np.column_stack([self.times, *columns.values()])[self.present]
        formats = ["%.6f", *("%d" if track.dtype == bool else "%.5f" for track in columns.values())]
        with path.open("w", encoding="utf-8", newline="\n") as file:
            file.write("\n".join([*header, separator.join(["time", *columns])]) + "\n")
            np.savetxt(file, rows, formats, separator)
