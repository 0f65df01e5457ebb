import numpy as np
import torch
from PIL import Image

from lightning_fit.exporting.clip import Footage, Observations
from lightning_fit.exporting.write import export
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.formats.video import open_video, write_video
from lightning_fit.geometry.cameras import Camera


def test_a_mesh_is_drawn_where_each_lens_puts_it_over_the_right_frames(tmp_path):
    corners = np.array([[-1, -1, 0], [1, -1, 0], [0, 2, 0]], np.float32) * 0.05
    centres = np.array([[0.9, 0.5, 1], [0.7, 0.6, 1]], np.float32)
    meshes = MeshSequence(vertices=centres[:, None] + corners, faces=np.array([[0, 1, 2]]), fps=30)
    write_video(
        (np.full((256, 320, 3), (red, 0, 0), np.uint8) for red in (0, 100, 200)), (320, 256), 30, tmp_path / "in.mp4"
    )
    wide = Camera.create((320, 256), 150, distortion=[-0.1, 0, 0, 0], fisheye=True)
    behind = Camera.create((320, 256), 150, translation=(0, 0, -2))
    footage = [Footage(wide, open_video(tmp_path / "in.mp4"), [2, -1]), Footage(behind)]
    export(meshes, None, [tmp_path / "o.mp4", tmp_path / "o.png"], Observations(np.zeros((2, 0, 2)), footage=footage))

    frames = [frame.image for frame in open_video(tmp_path / "o.mp4")]
    assert len(frames) == 2 and abs(int(frames[0][5, 5, 0]) - 200) < 8 and frames[1][5, 5, 0] < 80
    for image, expected in zip(frames, wide.project(torch.from_numpy(centres)).numpy(), strict=True):
        assert np.abs(np.argwhere(image[..., 2] > 110).mean(axis=0)[::-1] - expected).max() < 1.5
    assert Image.open(tmp_path / "o.png").size == (640, 512)
