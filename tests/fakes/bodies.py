"""Stand-ins for the licensed model files: the real names, keys, sizes and pickling, filled from the open body.

    path = write_body(tmp_path, "smpl-1.0", "female")
    body = load_body(path)

They are people with a plausible skeleton, whose published vertex numbers land on the right places.
"""

import pickle
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from unittest import mock

import numpy as np
from scipy import sparse
from smplx.vertex_ids import vertex_ids

from lightning_fit.bodies.joints import FINGER_JOINTS, JOINT_NAMES
from lightning_fit.bodies.load import load_body

# layout -> family, shape columns, file name ({g} is the gender's first letter, or "neutral")
FILES = {
    "smpl-1.0": ("smpl", 10, "basicModel_{g}_lbs_10_207_0_v1.0.0.pkl"),
    "smpl-1.1": ("smpl", 300, "basicmodel_{g}_lbs_10_207_0_v1.1.0.pkl"),
    "smplh-mano": ("smplh", 10, "mano_v1_2/models/SMPLH_{gender}.pkl"),
    "smplh-amass": ("smplh", 16, "smplh/{gender}/model.npz"),
    "smplx": ("smplx", 400, "smplx/SMPLX_{GENDER}.npz"),
    "smplx-old": ("smplx", 20, "smplx/SMPLX_{GENDER}.pkl"),
    "mano-left": ("mano", 10, "mano_v1_2/models/MANO_LEFT.pkl"),
    "mano-right": ("mano", 10, "mano_v1_2/models/MANO_RIGHT.pkl"),
    "flame": ("flame", 400, "FLAME2020/generic_model.pkl"),
}
SIZES = {"smpl": 6890, "smplh": 6890, "smplx": 10475, "mano": 778, "flame": 5023}
_OPEN_JOINT = {"left_hand": "left_middle1", "right_hand": "right_middle1", "jaw": "head"}
_OPEN_POINT = {"BigToe": "big_toe", "SmallToe": "small_toe", "Heel": "heel", "eye": "eye", "ear": "ear"}


def write_body(folder, layout, gender="neutral"):
    """Write one download under `folder`, and return the model file's path."""
    family, _, name = FILES[layout]
    path = Path(folder) / name.format(
        g=gender if gender == "neutral" else gender[0], gender=gender, GENDER=gender.upper()
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = model_arrays(layout, gender)
    if path.suffix == ".npz":
        np.savez(path, **arrays, joint2num=np.array({"Pelvis": 0}))
    else:
        path.write_bytes(chumpy_pickle(arrays, selected=family == "mano"))
    if family == "flame":
        static, dynamic = (dict(zip(("lmk_face_idx", "lmk_b_coords"), e, strict=True)) for e in _embeddings(arrays))
        path.with_name("flame_static_embedding.pkl").write_bytes(pickle.dumps(static, protocol=2))
        np.save(path.with_name("flame_dynamic_embedding.npy"), {key: list(rows) for key, rows in dynamic.items()})
    return path


def model_arrays(layout, gender="neutral"):
    """What the file holds, as plain arrays."""
    family, columns, _ = FILES[layout]
    rng = np.random.default_rng(0)
    body = _open("open" if family == "flame" else "open-reduced")
    side = layout.removeprefix("mano-")
    names = {
        "mano": [f"{side}_{name}" for name in ("wrist", *FINGER_JOINTS)],
        "flame": ["neck", "head", "jaw", "left_eye", "right_eye"],
    }.get(family, JOINT_NAMES[family])
    own = [body.joint_names.index(_OPEN_JOINT.get(name, name)) for name in names]
    owners = [_nearest_kept(joint, own, body.parents) for joint in range(len(body.parents))]
    parents = [2**32 - 1] + [owners[body.parents[joint]] for joint in own[1:]]
    if "jaw" in names:
        parents[names.index("jaw")] = names.index("head")

    ids, faces = _vertices(body, family, side, rng)
    weights = body.weights[ids] @ np.eye(len(own))[owners]
    if "jaw" in names:
        chin = (body.template[ids, 1] < 0.38) * (body.template[ids, 2] > 0.06) * weights[:, names.index("head")]
        weights[:, names.index("jaw")] += chin
        weights[:, names.index("head")] -= chin
    shapes = rng.standard_normal((len(ids), 3, columns), np.float32) * 2e-5
    identity = (body.face_basis if family == "flame" else body.shape_basis)[ids, :, : 10 if columns == 20 else columns]
    shapes[..., : identity.shape[-1]] += identity
    if columns == 400:
        shapes[..., 300:352] += 0.2 * body.expression_basis[ids]
    arrays = {
        "v_template": body.template[ids].astype(float) * {"female": 0.96, "male": 1.04, "neutral": 1}[gender],
        "f": faces.astype(np.uint32),
        "shapedirs": shapes,
        "posedirs": rng.standard_normal((len(ids), 3, 9 * (len(own) - 1)), np.float32) * 1e-4,
        "J_regressor": _regressor(body, own, ids),
        "weights": weights,
        "kintree_table": np.array([parents, range(len(own))], np.uint32),
    }
    for suffix in {"mano": [""], "smplx": ["l", "r"]}.get(family, []):
        arrays[f"hands_components{suffix}"] = np.linalg.qr(rng.standard_normal((45, 45)))[0]
        arrays[f"hands_mean{suffix}"] = 0.2 * rng.standard_normal(45)
    if family == "smplx":
        keys = ("lmk_faces_idx", "lmk_bary_coords", "dynamic_lmk_faces_idx", "dynamic_lmk_bary_coords")
        arrays |= zip(keys, sum(_embeddings(arrays), ()), strict=True)
    return arrays


def chumpy_pickle(arrays, selected=False):
    """The bytes of a Python 2 era model: chumpy arrays, a sparse regressor, and the module names of the time."""
    modules = {name: ModuleType(name) for name in ("chumpy", "chumpy.ch", "chumpy.reordering")}
    modules["chumpy.ch"].Ch = Ch = type("Ch", (), {"__module__": "chumpy.ch"})
    modules["chumpy.reordering"].Select = Select = type("Select", (), {"__module__": "chumpy.reordering"})

    def make(kind, **state):
        value = kind()
        vars(value).update(state, _dirty_vars=set(), _itr=None)
        return value

    shapes = arrays["shapedirs"]
    shapedirs = make(Ch, x=shapes)
    if selected:
        wider = np.concatenate([shapes, shapes + 1], axis=-1)
        places = np.arange(wider.size).reshape(wider.shape)[..., : shapes.shape[-1]]
        shapedirs = make(Select, a=make(Ch, x=wider), idxs=places.ravel(), preferred_shape=shapes.shape)
    model = arrays | {
        "shapedirs": shapedirs,
        "J_regressor": sparse.csc_matrix(arrays["J_regressor"]),
        "bs_style": "lbs",
    }
    with mock.patch.dict(sys.modules, modules):
        stream = pickle.dumps(model, protocol=2)
    return stream.replace(b"cnumpy._core.", b"cnumpy.core.").replace(b"cscipy.sparse._csc\n", b"cscipy.sparse.csc\n")


@cache
def _open(name):
    return load_body(name).data


def _nearest_kept(joint, own, parents):
    while joint >= 0 and joint not in own:
        joint = parents[joint]
    return own.index(joint) if joint >= 0 else 0


def _vertices(body, family, side, rng):
    """Which open vertex each vertex copies, and the triangles. Spare vertices are loose duplicates."""
    region = np.arange(len(body.template))
    if family == "mano":
        region = body.groups[f"{side}_hand"]
    elif family == "flame":
        region = np.flatnonzero((body.template[:, 1] > 0.3) & (abs(body.template[:, 0]) < 0.1))
    ids = np.concatenate([region, rng.choice(region, SIZES[family] - len(region))])
    displaced = []
    for name, vertex in vertex_ids.get("smplh" if family == "smpl" else family, {}).items():
        part = name if family == "mano" else name[1:]
        owner = side if family == "mano" else {"l": "left", "r": "right"}.get(name[0].lower())
        point = "nose" if name == "nose" else f"{owner}_{_OPEN_POINT.get(part, part + '_tip')}"
        displaced.append(ids[vertex])
        ids[vertex] = min(body.keypoints[point])
    ids[len(ids) - len(displaced) :] = displaced
    place = np.full(len(body.template), -1)
    place[ids[::-1]] = np.arange(len(ids))[::-1]
    faces = place[body.faces]
    return ids, faces[(faces >= 0).all(axis=1)]


def _regressor(body, own, ids):
    """Affine weights on each joint's nearest vertices that give its rest position."""
    regressor = np.zeros((len(own), len(ids)))
    distinct = np.unique(ids, return_index=True)[1]
    for row, joint in zip(regressor, body.rest_joints[own], strict=True):
        near = distinct[np.linalg.norm(body.template[ids[distinct]] - joint, axis=1).argsort()[:30]]
        row[near] = np.linalg.lstsq(np.c_[body.template[ids[near]], np.ones(30)].T, [*joint, 1])[0]
    return regressor


def _embeddings(arrays):
    """The 51 inner landmarks, and the jaw line for 79 head turns: triangles near the open body's points."""
    body = _open("open")
    points = body.template[[min(body.keypoints[f"face_{n}"]) for n in range(68)]]
    centres = arrays["v_template"][arrays["f"]].mean(axis=1)
    triangles = np.linalg.norm(centres - points[:, None], axis=-1).argmin(axis=1)
    weights = np.random.default_rng(0).dirichlet([8] * 3, (80, 51))
    return (triangles[17:], weights[0]), (np.tile(triangles[:17], (79, 1)), weights[1:, :17])
