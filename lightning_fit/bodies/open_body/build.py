"""From Anny to the arrays of `data/open_body.npz`."""

import numpy as np
import torch
from scipy.spatial import KDTree

from lightning_fit.bodies.anatomy import groups_from_weights
from lightning_fit.bodies.face_points import chart_face, outer_vertices
from lightning_fit.bodies.layouts import LAYOUTS, SIDES
from lightning_fit.bodies.open_body.correctives import fit_correctives
from lightning_fit.bodies.open_body.identity import fit_identity, fit_joint_regressor, symmetrise
from lightning_fit.bodies.open_body.landmarks import find_landmarks
from lightning_fit.bodies.open_body.reduce import reduce_skin
from lightning_fit.bodies.open_body.rig import NAMES, OpenRig
from lightning_fit.bodies.open_body.source import AnnySource, Figures
from lightning_fit.bodies.open_file import FORMAT_VERSION

Arrays = dict[str, np.ndarray]

_ADULTS = 1200
_CHUNK = 50
_REDUCED_VERTICES = 1500


def build_open_body() -> Arrays:
    torch.manual_seed(0)
    source = AnnySource()
    rig = OpenRig(source)
    arrays = _deformation(source, rig)
    arrays |= _labels(source, arrays)
    return arrays | _reduced(source, arrays) | {"format_version": np.array(FORMAT_VERSION)}


def _deformation(source: AnnySource, rig: OpenRig) -> Arrays:
    """The template, the skeleton and every basis. Bases are stored in half precision, which costs under 0.1 mm."""
    chunks = [source.sample_adults(_CHUNK) for _ in range(_ADULTS // _CHUNK)]
    vertices, joints = map(torch.cat, zip(*(rig.pose(chunk, rig.t_pose(chunk)) for chunk in chunks), strict=True))
    eyes = rig.weights[:, -2:].sum(dim=1)
    identity = fit_identity(vertices, joints, source.faces, rig.weights[:, NAMES.index("head")] + eyes)

    # The head is not turned on the way to the T-pose, so expressions carry over as they are.
    expressions = source.expressions.permute(1, 2, 0)
    skin = (eyes == 0) & ~source.segment("tongue", "mouth_cavity")
    surfaces = torch.stack([rig.weights[:, j] > 0.5 if "eye" in name else skin for j, name in enumerate(NAMES)])
    regressor = fit_joint_regressor(identity, expressions, source.mirror, surfaces)

    average = Figures(
        torch.cat([chunk.vertices for chunk in chunks]).mean(dim=0, keepdim=True),
        torch.cat([chunk.bone_heads for chunk in chunks]).mean(dim=0, keepdim=True),
    )
    correctives = fit_correctives(rig, average, source.mirror)
    features = correctives.flatten(0, 1).any(dim=0).nonzero()[:, 0]
    template, body, face = (
        symmetrise(values, source.mirror) for values in (identity.mean, identity.body, identity.face)
    )
    return {
        "template": template.numpy(),
        "faces": source.faces.numpy().astype(np.uint16),
        "weights": rig.weights.numpy(),
        "joint_regressor": regressor.numpy(),
        "shape_basis": body.half().numpy(),
        "face_basis": face.half().numpy(),
        "expression_basis": expressions.half().numpy(),
        "expression_names": np.array(source.expression_names),
        "pose_basis": correctives[..., features].half().numpy(),
        "pose_features": features.numpy(),
    }


def _labels(source: AnnySource, arrays: Arrays) -> Arrays:
    template, faces, weights = arrays["template"], arrays["faces"].astype(np.int64), arrays["weights"]
    joints = arrays["joint_regressor"] @ template
    landmarks = find_landmarks(torch.tensor(template), torch.tensor(joints), torch.tensor(weights), source.mirror)
    groups = groups_from_weights(weights, NAMES)
    groups |= {f"{side}_eye": np.flatnonzero(weights[:, NAMES.index(f"{side}_eye")] > 0.5) for side in SIDES}
    groups["tongue"] = np.flatnonzero(source.segment("tongue"))
    loose = np.concatenate([groups["left_eye"], groups["right_eye"], groups["tongue"]])
    groups["skin"] = np.setdiff1d(np.arange(len(template)), loose)
    sparse = template[np.array([landmarks[name] for name in LAYOUTS["face70"]])].mean(axis=1)
    groups["face"], dense = chart_face(template, faces, groups["head"], sparse)
    landmarks |= {name: (vertex, vertex) for name, vertex in dense.items()}
    return {
        "uvs": source.uvs.numpy(),
        "uv_faces": source.uv_faces.numpy().astype(np.uint16),
        "landmark_names": np.array(list(landmarks)),
        "landmarks": np.array(list(landmarks.values())),
        **{f"group_{name}": ids for name, ids in groups.items()},
    }


def _reduced(source: AnnySource, arrays: Arrays) -> Arrays:
    template, faces = arrays["template"], arrays["faces"].astype(np.int64)
    names = arrays["landmark_names"].tolist()
    pinned = [n for n, name in enumerate(names) if name.endswith(("_tip", "_toe", "heel", "_ear", "nose", "top"))]
    hollow = ~outer_vertices(template, faces) & np.isin(np.arange(len(template)), arrays["group_head"])
    skin = faces[np.isin(faces[:, 0], arrays["group_skin"])]
    pins = set(arrays["landmarks"][pinned, 0].tolist())
    coarse = reduce_skin(template, skin, source.mirror.numpy(), hollow, pins, _REDUCED_VERTICES)
    kept, corners = np.unique(coarse, return_inverse=True)
    nearest = KDTree(template[kept]).query(template)[1]

    # Move each weight to the nearest vertex, then change the weights as little as makes them exact for all betas.
    moved = np.zeros((len(kept), len(NAMES)))
    np.add.at(moved, nearest, arrays["joint_regressor"].T)
    rows = np.hstack([np.ones((len(template), 1)), template, arrays["shape_basis"].reshape(len(template), -1)])
    missing = arrays["joint_regressor"] @ rows - moved.T @ rows[kept]
    regressor = moved.T + np.linalg.lstsq(rows[kept].T, missing.T, rcond=1e-4)[0].T
    return {
        "reduced_vertices": kept,
        "reduced_faces": corners.reshape(-1, 3).astype(np.uint16),
        "reduced_joint_regressor": regressor.astype(np.float32),
        "reduced_landmarks": nearest[arrays["landmarks"]],
    }
