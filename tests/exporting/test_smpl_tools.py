"""`--smpl-layout` and the drop-in layer, against the smplx package."""

import inspect
import pickle

import numpy as np
import pytest
import smplx
import torch

from lightning_fit.bodies import smplx_layer
from lightning_fit.bodies.joints import SMPLX_PARTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.smpl_files import read_model_file
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.exporting.write import export
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.geometry.rotations import from_rotvec
from tests.export_samples import swaying
from tests.fakes.bodies import model_arrays

LAYOUTS = {"smpl": "smpl-1.0", "smplh": "smplh-mano", "smplx": "smplx-old"}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The folder of cleaned files that smplx asks for."""
    folder, hands = tmp_path_factory.mktemp("models"), {}
    for family in reversed(LAYOUTS):
        arrays = model_arrays(LAYOUTS[family])
        hands = hands or {key: values for key, values in arrays.items() if key.startswith("hands")}
        (folder / family).mkdir()
        file = folder / family / f"{family.upper()}_NEUTRAL.pkl"
        file.write_bytes(pickle.dumps(arrays | (hands if family == "smplh" else {})))
    return folder


@pytest.mark.parametrize(("family", "size"), [("smpl", 72), ("smplh", 156), ("smplx", 165)])
def test_smplx_plays_the_layout_and_we_read_it_back(family, size, models, tmp_path):
    body = BodyModel(read_model_file(next((models / family).iterdir())))
    motion = swaying(body, 3, expression=np.ones((3, 4), np.float32) if family == "smplx" else None)
    file = np.load(export(motion, body, tmp_path / "a.npz", smpl_layout=True)[0])
    model = smplx.create(str(models), family, ext="pkl", use_pca=False, flat_hand_mean=True, batch_size=3)
    taken = {key: torch.tensor(file[key]) for key in inspect.signature(model.forward).parameters if key in file}
    output = model(**taken, return_full_pose=True)

    assert file["poses"].shape == (3, size) and taken.keys() >= {"betas", "transl", *SMPLX_PARTS[family]}
    np.testing.assert_allclose(output.full_pose.detach(), file["poses"], atol=1e-6)
    y_up = output.vertices.detach()[..., [0, 2, 1]] * torch.tensor([1, 1, -1])
    np.testing.assert_allclose(y_up, body.play(motion).vertices(), atol=1e-5)
    back = read_motion(tmp_path / "a.npz")
    assert back.betas.ndim == 1 and not back.extras
    np.testing.assert_allclose(body.play(back).joints, body.play(motion).joints, atol=1e-5)


def test_the_open_body_is_written_as_smplh_with_a_warning_about_its_betas(tmp_path):
    body = load_body("open-reduced")
    motion = swaying(body, 2)
    with pytest.warns(InputWarning, match="--body"):
        export(motion, body, tmp_path / "a.npz", smpl_layout=True)
    assert np.load(tmp_path / "a.npz")["poses"].shape == (2, 156)
    np.testing.assert_allclose(read_motion(tmp_path / "a.npz").poses[:, 1:], motion.poses[:, 1:])
    with pytest.raises(InputError, match="no output is one"):
        export(motion, body, tmp_path / "a.glb", smpl_layout=True)


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    for key, value in theirs.items():
        torch.testing.assert_close(ours[key], value, atol=1e-5, rtol=0, msg=lambda text, key=key: f"{key}: {text}")


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("smpl", {}),
        ("smplh", {"num_pca_comps": 12}),
        ("smplx", {}),
        ("smplx", {"use_pca": False, "flat_hand_mean": True, "use_face_contour": True, "num_betas": 5}),
    ],
)
def test_the_layer_has_smplx_s_signature_outputs_and_gradients(family, options, models):
    ours, theirs = (
        module.create(str(models), family, ext="pkl", batch_size=2, **options) for module in (smplx_layer, smplx)
    )
    signatures = [
        [(p.name, p.default) for p in inspect.signature(m.forward).parameters.values()] for m in (ours, theirs)
    ]
    assert signatures[0] == signatures[1]
    values = {name: 0.3 * torch.randn_like(parameter) for name, parameter in theirs.named_parameters()}
    assert values.keys() == dict(ours.named_parameters()).keys()
    assert_same(ours(), theirs())
    assert_same(ours(**values, return_verts=False), theirs(**values, return_verts=False))
    outputs = []
    for model in (ours, theirs):
        model.reset_params(**{name: value.numpy() for name, value in values.items()})
        outputs.append(model(return_full_pose=True))
        (outputs[-1].vertices.square().mean() + outputs[-1].joints.square().mean()).backward()
    assert_same(*outputs)
    for name in values:
        torch.testing.assert_close(getattr(ours, name).grad, getattr(theirs, name).grad, atol=1e-5, rtol=0)


@pytest.mark.parametrize("family", LAYOUTS)
def test_the_layers_that_take_matrices(family, models):
    ours, theirs = (module.build_layer(str(models), family, ext="pkl") for module in (smplx_layer, smplx))
    given = {name: from_rotvec(0.3 * torch.randn(2, count, 3)) for name, count in list(SMPLX_PARTS[family].items())[:3]}
    given |= {"betas": torch.randn(2, 10), "transl": torch.randn(2, 3), "return_full_pose": True}
    assert_same(ours(**given), theirs(**given))
