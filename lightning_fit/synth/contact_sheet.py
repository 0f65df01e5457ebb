"""A contact sheet of a folder of samples: some of its pictures, and then every pass of the first."""

from collections.abc import Iterator

import cv2
import numpy as np
from jaxtyping import Float

from lightning_fit.synth.folder import SynthFolder
from lightning_fit.synth.postprocess import to_srgb
from lightning_fit.synth.preview import Picture, contact_sheet
from lightning_fit.synth.scene import Passes

_COLUMNS = 8
_ROWS = 4
_SIDE = 192
_GOLDEN = 0.381966


def draw_contact_sheet(folder: SynthFolder) -> Picture:
    """A rig shows its views side by side, and a clip a few frames spread over its length."""
    views = min(folder.views, _COLUMNS)
    frames = np.linspace(0, folder.frames - 1, min(folder.frames, max(4 // views, 1))).astype(int)
    starts = np.arange(min(len(folder.samples), _ROWS * _COLUMNS)) * folder.frames
    indices = ((starts[:, None] + frames)[..., None] * folder.views + np.arange(views)).ravel()[: _ROWS * _COLUMNS]
    tiles = [(str(folder.place(index).sample), folder[index].image) for index in indices]
    tiles += [("", np.full_like(tiles[0][1], 247))] * (-len(tiles) % _COLUMNS)
    tiles += list(pass_pictures(folder.passes(0)))
    height, width = tiles[0][1].shape[:2]
    size = [max(round(side * _SIDE / max(height, width)), 1) for side in (width, height)]
    pictures = [cv2.resize(picture, size, interpolation=cv2.INTER_AREA) for _, picture in tiles]
    return contact_sheet(pictures, _COLUMNS, [label for label, _ in tiles])


def pass_pictures(made: Passes) -> Iterator[tuple[str, Picture]]:
    """Each pass that is there, by name and in colours that show it. Hidden landmarks are red."""
    assert made.rgb is not None and made.mask is not None
    mask = made.mask

    def shown(colours: Float[np.ndarray, "height width #3"]) -> Picture:
        return (255 * np.where(mask[..., None], np.clip(colours, 0, 1), (0.1, 0.1, 0.1))).astype(np.uint8)

    yield "mask", shown(np.ones(3))
    if made.parts is not None:
        yield "parts", shown(_hues(made.parts * _GOLDEN))
    if made.depth is not None and mask.any():
        near, far = made.depth[mask].min(), made.depth[mask].max()
        yield "depth", shown(1 - 0.8 * (made.depth[..., None] - near) / (far - near + 1e-6))
    if made.normals is not None:
        yield "normals", shown(0.5 + made.normals * (0.5, -0.5, -0.5))
    if made.albedo is not None:
        yield "albedo", shown(to_srgb(made.albedo))
    if made.uv is not None:
        yield "uv", shown(np.dstack([made.uv, np.full(mask.shape, 0.5)]))
    if made.flow is not None:
        speed = np.linalg.norm(made.flow, axis=-1, keepdims=True)
        hues = _hues(np.arctan2(made.flow[..., 1], made.flow[..., 0]) / (2 * np.pi))
        yield "flow", shown(1 + (hues - 1) * np.sqrt(speed / (speed.max() + 1e-6)))
    if made.landmarks_2d is not None and made.visible is not None:
        picture, (height, width) = made.rgb // 3, mask.shape
        for visible, colour in ((False, (200, 60, 50)), (True, (120, 255, 140))):
            column, row = np.nan_to_num(made.landmarks_2d[made.visible == visible]).round().astype(int).T
            picture[row.clip(0, height - 1), column.clip(0, width - 1)] = colour
        yield "landmarks", picture


def _hues(turns: Float[np.ndarray, "height width"]) -> Float[np.ndarray, "height width 3"]:
    return 0.55 + 0.45 * np.cos(2 * np.pi * (turns[..., None] - np.arange(3) / 3))
