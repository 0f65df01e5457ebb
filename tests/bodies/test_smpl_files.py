"""Downloaded models, against smplx. It gets the same arrays directly, since it cannot open most of the files."""

import pickle

import numpy as np
import pytest
import smplx
import torch
from smplx.utils import Struct

from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.smpl_files import write_smplh
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec
from tests.fakes.bodies import FILES, model_arrays, write_body

BODY = [("global_orient", 1), ("body_pose", 21)]
HANDS = [("left_hand_pose", 15), ("right_hand_pose", 15)]
FACE = [("jaw_pose", 1), ("leye_pose", 1), ("reye_pose", 1)]
POSE_ARGUMENTS = {
    "smpl": [("global_orient", 1), ("body_pose", 23)],
    "smplh": BODY + HANDS,
    "smplx": BODY + FACE + HANDS,
    "mano": [("global_orient", 1), ("hand_pose", 15)],
    "flame": [("global_orient", 1), ("neck_pose", 1), *FACE],
}
COEFFICIENTS = {"smpl-1.1": (300, 0), "smplh-amass": (16, 0), "smplx": (300, 100), "smplx-old": (10, 10)}
COEFFICIENTS["flame"] = (300, 100)


@pytest.fixture(scope="module", params=FILES)
def download(request, tmp_path_factory):
    path = write_body(tmp_path_factory.mktemp("download"), request.param)
    return request.param, path, load_body(path)


def smplx_model(layout, folder, betas, expressions):
    family, arrays = FILES[layout][0], model_arrays(layout)
    if family == "smplh":  # smplx needs MANO merged in, and 300 columns before it reads more than ten.
        arrays |= {f"hands_components{s}": np.eye(45) for s in "lr"} | {f"hands_mean{s}": np.zeros(45) for s in "lr"}
        arrays["shapedirs"] = np.pad(arrays["shapedirs"], ((0, 0), (0, 0), (0, 300 - betas)))
    options = {"num_betas": betas, "use_pca": False, "flat_hand_mean": True, "num_expression_coeffs": expressions}
    if family == "flame":
        (folder / "FLAME_NEUTRAL.pkl").write_bytes(pickle.dumps(arrays))
        return smplx.FLAME(str(folder), **options)
    if family == "smplx":
        np.savez(folder / "plain.npz", **arrays)
        return smplx.SMPLX(str(folder / "plain.npz"), ext="npz", **options)
    return getattr(smplx, family.upper())("", data_struct=Struct(**arrays), **options)


def run_both(body, reference, betas, expressions):
    """Our posed body and smplx's output for one random pose, and the inputs that both depend on."""
    generator = torch.Generator().manual_seed(0)
    sizes = ((body.num_joints, 3), (3,), (betas,), (expressions,))
    inputs = [(0.5 * torch.randn(1, *size, generator=generator)).requires_grad_() for size in sizes]
    poses, translation, shape, expression = inputs
    names, counts = zip(*POSE_ARGUMENTS[body.data.family], strict=True)
    arguments = {name: part.flatten(1) for name, part in zip(names, poses.split(counts, dim=1), strict=True)}
    output = reference(betas=shape, transl=translation, expression=expression, **arguments)
    posed = body.pose(from_rotvec(poses), translation, shape, expression=expression)
    return posed, output, inputs if expressions else inputs[:3]


def test_vertices_joints_gradients_and_landmarks_match_smplx(download):
    layout, path, body = download
    sizes = COEFFICIENTS.get(layout, (10, 0))
    assert (body.data.family, body.num_betas, body.num_expression) == (FILES[layout][0], *sizes)
    posed, output, inputs = run_both(body, smplx_model(layout, path.parent, *sizes), *sizes)

    close = {"atol": 1e-5, "rtol": 0}
    torch.testing.assert_close(posed.vertices(), output.vertices, **close)
    torch.testing.assert_close(posed.joints, output.joints[:, : body.num_joints], **close)
    # Not a mean, which would shrink the gradients until any tolerance passes: the pose's are of order one.
    probe = torch.randn(output.vertices.shape, generator=torch.Generator().manual_seed(1)) / body.num_vertices**0.5
    ours, theirs = (torch.autograd.grad((v * probe).sum(), inputs) for v in (posed.vertices(), output.vertices))
    torch.testing.assert_close(ours, theirs, **close)
    torch.testing.assert_close(ours[-1] / theirs[-1].norm(), theirs[-1] / theirs[-1].norm(), **close)

    extra = output.joints[:, body.num_joints :]
    if body.data.family.startswith("smpl"):
        names = ["nose", "right_eye", "left_eye", "right_ear", "left_ear", *LAYOUTS["body25"][19:]]
        names += [name for side in ("left", "right") for name in LAYOUTS[f"{side}_hand21"][4::4]]
        torch.testing.assert_close(posed.points(keypoint_set(body, names)), extra[:, :21], **close)
    if body.data.family in ("smplx", "flame"):
        torch.testing.assert_close(posed.points(keypoint_set(body, LAYOUTS["face68"][17:])), extra[:, -51:], **close)


def test_every_keypoint_lands_near_the_open_bodys(download, body):
    layout, _, model = download
    names = {
        "mano-left": LAYOUTS["left_hand21"],
        "mano-right": LAYOUTS["right_hand21"],
        "flame": (*LAYOUTS["face70"], "nose", "left_ear"),
    }.get(layout, sorted({name for key, names in LAYOUTS.items() if key != "face669" for name in names}))
    ours, reference = (b.pose(torch.eye(3)[None]).points(keypoint_set(b, names)) for b in (model, body))
    assert (ours - reference).norm(dim=-1).max() < 0.03
    expected = {"mano-left": {"left_hand"}, "mano-right": {"right_hand"}, "flame": {"head", "face"}}
    assert expected.get(layout, {"head", "face", "left_hand", "right_hand"}) <= set(model.data.groups)


@pytest.mark.parametrize(
    ("layout", "gender"), [("smpl-1.0", "female"), ("smpl-1.0", "male"), ("smplh-amass", "female")]
)
def test_gender_comes_from_the_name(tmp_path, layout, gender):
    assert load_body(write_body(tmp_path / "male", layout, gender)).data.gender == gender


def test_only_the_left_mano_is_mended(tmp_path):
    for layout, sign in (("mano-left", -1), ("mano-right", 1)):
        mended = load_body(write_body(tmp_path, layout), fix_left_mano=True).data
        np.testing.assert_array_equal(mended.shape_basis, model_arrays(layout)["shapedirs"] * [[sign], [1], [1]])
        assert mended.hand_components.shape == (1, 45, 45)


def test_flame_has_face_points_without_its_embedding_files(tmp_path, body):
    path = write_body(tmp_path, "flame")
    for embedding in path.parent.glob("flame_*"):
        embedding.unlink()
    flame = load_body(path)
    ours, reference = (b.pose(torch.eye(3)[None]).points(keypoint_set(b, LAYOUTS["face669"])) for b in (flame, body))
    assert (ours - reference)[:70].norm(dim=-1).max() < 0.005
    assert len(ours.unique(dim=0)) > 660


def test_the_open_body_written_as_smplh_runs_in_smplx(tmp_path):
    body, path = load_body("open-reduced"), tmp_path / "SMPLH_NEUTRAL.npz"
    write_smplh(body.data, path)
    table = dict.fromkeys(smplx.vertex_ids.vertex_ids["smplh"], 0)
    reference = smplx.SMPLH(str(path), ext="npz", num_betas=32, use_pca=False, vertex_ids=table)
    written, output, (poses, translation, betas) = run_both(load_body(path), reference, 32, 0)
    torch.testing.assert_close(written.vertices(), output.vertices, atol=1e-5, rtol=0)
    original = body.pose(from_rotvec(poses), translation, betas)
    torch.testing.assert_close(original.vertices(), output.vertices, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"posedirs": None}, "has no posedirs"),
        ({"weights": np.ones((778, 7))}, "7 joints"),
        ({"v_template": np.zeros((5, 3))}, r"v_template in .* has the shape \(5, 3\)"),
        ({"v_template": np.full((778, 3), np.nan)}, "NaN"),
        ({"f": np.array([[0, 1, 9999]])}, "point nowhere"),
        ({"shapedirs": np.array("text")}, "not an array of numbers"),
    ],
)
def test_a_damaged_model_is_named(tmp_path, change, message):
    path = tmp_path / "hand.npz"
    np.savez(path, **{key: v for key, v in (model_arrays("mano-left") | change).items() if v is not None})
    with pytest.raises(InputError, match=message) as error:
        load_body(path)
    assert str(path) in str(error.value)


def test_a_folder_or_a_missing_file_says_what_to_give(tmp_path):
    write_body(tmp_path, "mano-left")
    with pytest.raises(InputError, match=r"is a folder.*MANO_LEFT\.pkl"):
        load_body(tmp_path)
    with pytest.raises(InputError, match=r"does not exist.*open-reduced"):
        load_body("smpl")
