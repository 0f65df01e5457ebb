import json

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.rendered.folders import open_labelled
from lightning_fit.formats.synthbody import PART_NAMES, SynthBody


def write_sample(folder, person, frame, **changes):
    """In the layout of SynthMoCap's DATASETS.md."""
    rng, key = np.random.default_rng([person, frame]), f"{person:07d}_{frame:03d}"
    rigid, matrix = np.eye(4), np.array([[50, 0, 16], [0, 52, 12], [0, 0, 1]])
    rigid[:3] = np.column_stack([Rotation.from_rotvec(rng.normal(size=3)).as_matrix(), (0.1, 0.2, 4)])
    world = rng.uniform(-0.5, 0.5, (52, 3))
    local = world @ rigid[:3, :3].T + rigid[:3, 3]
    metadata = {
        "camera": {"world_to_camera": rigid, "camera_to_image": matrix, "resolution": [32, 24]},
        "pose": rng.normal(size=(52, 3)),
        "translation": rng.normal(size=3),
        "body_identity": rng.normal(size=16),
        "landmarks": {"3D_world": world, "3D_cam": local, "2D": ((local / local[:, 2:]) @ matrix.T)[:, :2]},
    } | changes
    folder.mkdir(exist_ok=True)
    (folder / f"metadata_{key}.json").write_text(json.dumps(metadata, default=np.ndarray.tolist))
    Image.new("RGB", (32, 24), (200, 30, 30)).save(folder / f"img_{key}.jpg")
    parts, hair = np.zeros((2, 24, 32), np.uint8)
    parts[10:20, 8:12], hair[8:10, 8:12] = 14, 255
    Image.fromarray(parts).save(folder / f"segm_parts_{key}.png")
    Image.fromarray(hair).save(folder / f"segm_hair_{key}.png")
    return metadata


def test_a_download_is_read_in_order(tmp_path):
    written = [write_sample(tmp_path / "synth_body", *key) for key in ((12, 0), (3, 4), (3, 1))]
    data = open_labelled(tmp_path)
    assert data.people.tolist() == [3, 3, 12] and data.names[20] == "left_wrist"
    sample, camera, motion = data[0], data.camera(0), data.motion(0)
    np.testing.assert_allclose(sample.landmarks, written[2]["landmarks"]["2D"], atol=1e-4)
    np.testing.assert_allclose(
        camera.project(camera.focal.new_tensor(sample.landmarks_3d)), sample.landmarks, atol=1e-3
    )
    np.testing.assert_allclose(motion.poses[0], written[2]["pose"], atol=1e-6)
    assert sample.image[0, 0, 0] > 190 and sample.mask.sum() == 48 and motion.betas.shape == (16,)
    assert PART_NAMES[data.parts(0).max() - 1] == "left_hand" and len(PART_NAMES) == 17


def test_a_pose_that_was_never_filled_in_spares_the_landmarks(tmp_path):
    write_sample(tmp_path, 0, 0, pose={"data": [], "body": {"source": "AMASS"}})
    assert SynthBody(tmp_path)[0].landmarks.shape == (52, 2)
    with pytest.raises(InputError, match=r"metadata_0000000_000\.json: pose .*AMASS"):
        SynthBody(tmp_path).motion(0)


def test_incomplete_and_foreign_downloads_are_named(tmp_path):
    with pytest.raises(InputError, match="neither"):
        open_labelled(tmp_path)
    write_sample(tmp_path, 0, 0, landmarks={"2D": np.zeros((70, 2))})
    write_sample(tmp_path, 0, 1, camera={"resolution": [512, 512]})
    (tmp_path / "img_0000000_002.jpg").touch()
    with pytest.warns(InputWarning, match="no metadata"):
        data = SynthBody(tmp_path)
    for index, cause in enumerate(("SynthFace", "original size")):
        with pytest.raises(InputError, match=cause):
            data[index]
