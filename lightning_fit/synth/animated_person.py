"""A person in motion, as the subjects of scenes: a clothed mesh for each frame, with its labels."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.spatial import KDTree

from lightning_fit.bodies.landmark_sets import ALL
from lightning_fit.bodies.model import PosedBody
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.parts import body_template
from lightning_fit.synth.people.chart import SkinChart
from lightning_fit.synth.people.person import Person
from lightning_fit.synth.scene import Landmarks, Subject

_CHUNK = 16
"""Frames that are posed together."""
_OUTLINE_CELL = 0.025  # metres


class Labelling:
    """Where the labels lie on a body, whoever wears it."""

    def __init__(self, chart: SkinChart) -> None:
        self.body, self.uvs = chart.body, chart.atlas
        self.template = body_template(self.body)
        self.faces = self.template.faces.astype(np.int32)
        self.parts = (1 + np.sort(self.template.parts[self.faces], axis=1)[:, 1]).astype(np.uint8)
        cells = np.floor(self.template.vertices / _OUTLINE_CELL)
        self.outline = np.unique(cells, axis=0, return_index=True)[1]
        """Evenly spread vertices: enough to frame the body by."""

        matrix = sparse.csc_array(ALL.matrix(self.body))
        self._support = np.flatnonzero(np.diff(matrix.indptr)[: self.body.num_vertices])
        self._matrix = matrix[:, np.r_[self._support, self.body.num_vertices : matrix.shape[1]]].tocsr()
        self._skin = self.body.select(self._support)
        # A point inside the body shows through twice its depth of flesh, and through the clothes over that.
        rest = self.template.vertices
        depth = KDTree(rest).query(matrix @ np.vstack([rest, self.body.joint_template.numpy(force=True)]))[0]
        self._slack = 0.008 + 2 * depth + np.where(depth > 0.015, 0.04, 0)

    def landmarks(self, posed: PosedBody, clothed: Float[np.ndarray, "vertices 3"]) -> Landmarks:
        """The set `ALL`, of one frame."""
        skin, joints = posed.points(self._skin)[0].numpy(force=True), posed.joints[0].numpy(force=True)
        points, probes = (self._matrix @ np.vstack([surface, joints]) for surface in (skin, clothed[self._support]))
        return Landmarks(points, probes, self._slack)


class Performance:
    """Poses a few frames at a time, so that a long clip needs no more memory than a short one."""

    def __init__(self, labelling: Labelling, person: Person, motion: Motion) -> None:
        self.labelling, self.person, self.motion = labelling, person, person.perform(motion)
        self._chunk: tuple[int, np.ndarray] | None = None

    def vertices(self, frame: int) -> Float[np.ndarray, "vertices 3"]:
        start = frame - frame % _CHUNK
        if self._chunk is None or self._chunk[0] != start:
            self._chunk = start, self.person.vertices(frames_of(self.motion, slice(start, start + _CHUNK)))
        return self._chunk[1][frame - start]

    def outline(self, frames: range) -> Float[np.ndarray, "points 3"]:
        return np.concatenate([self.vertices(frame)[self.labelling.outline] for frame in frames])

    def subject(self, frame: int, labelled: bool = True) -> Subject:
        """Unless it is `labelled`, it has no landmarks and no flow."""
        labels, vertices = self.labelling, self.vertices(frame)
        subject = Subject(vertices=vertices, faces=labels.faces, person=self.person, uvs=labels.uvs, parts=labels.parts)
        if not labelled:
            return subject
        landmarks = labels.landmarks(labels.body.play(self.motion, slice(frame, frame + 1)), vertices)
        following = self.vertices(frame + 1) if frame + 1 < len(self.motion) else None
        return replace(subject, landmarks=landmarks, next_vertices=following)


def frames_of(motion: Motion, frames: slice) -> Motion:
    expression = None if motion.expression is None else motion.expression[frames]
    return replace(
        motion,
        poses=motion.poses[frames],
        translation=motion.translation[frames],
        expression=expression,
        fps=motion.fps / (frames.step or 1),
    )


def joined(stills: list[Motion]) -> Motion:
    """Motions of one person, end to end."""
    expressions = [each.expression for each in stills if each.expression is not None]
    return replace(
        stills[0],
        poses=np.concatenate([each.poses for each in stills]),
        translation=np.concatenate([each.translation for each in stills]),
        expression=np.concatenate(expressions) if expressions else None,
    )
