"""What stands behind the subject: a room or an open place, cluttered with furniture, posters, poles and tripods.

A backdrop is fixed in the world, so the cameras of a rig see one place, whose floor is under the subject's feet.
It is painted, far to near, and not traced: it never hides the subject, and casts no light or shadow on it.
"""

from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from jaxtyping import Float, Int

from lightning_fit.synth.patterns import SIDE, Texture, random_colours, random_pattern
from lightning_fit.synth.scenery import Picture, Scenery, random_crop
from lightning_fit.synth.view import View

_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))
_SIDES = np.array([[2, 3, 1, 0], [7, 6, 4, 5], [0, 1, 5, 4], [2, 6, 7, 3], [6, 2, 0, 4], [3, 7, 5, 1]])
"""The corners of a box's faces, clockwise from the top left as they are seen from outside."""
_SIDE_LIGHT = np.array([0.75, 0.9, 0.45, 1.15, 0.65, 1.0])
_SQUARE = np.array([[0, 0], [SIDE - 1, 0], [SIDE - 1, SIDE - 1], [0, SIDE - 1]], np.float32)
_SHIFT = 3  # fractional bits of the coordinates that OpenCV draws with
_EYE_HEIGHT = 1.6  # at which panoramas are taken to have been shot
_TEXTURES = 4
_WRAP = cv2.BORDER_WRAP


@dataclass(frozen=True, eq=False)
class Clutter:
    """Boxes, of which some carry a texture, and round rods."""

    boxes: Float[np.ndarray, "boxes 8 3"]
    box_colours: Float[np.ndarray, "boxes 3"]
    box_textures: Int[np.ndarray, " boxes"]
    """An index into `textures`, or beyond them for a plain box."""
    textures: list[Texture]
    rods: Float[np.ndarray, "rods 2 3"]
    rod_widths: Float[np.ndarray, " rods"]
    rod_colours: Float[np.ndarray, "rods 3"]

    def paint(self, canvas: Picture, view: View, nearest: float) -> None:
        """Those that lie wholly beyond the depth `nearest`."""
        boxes, rods = (view.project(p.reshape(-1, 3)).reshape(p.shape) for p in (self.boxes, self.rods))
        things = [(depth, True, index) for depth, index in _in_view(boxes, view, nearest)]
        things += [(depth, False, index) for depth, index in _in_view(rods, view, nearest)]
        for depth, is_box, index in sorted(things, reverse=True):
            if is_box:
                self._paint_box(canvas, boxes[index, :, :2], index)
                continue
            start, end = (rods[index, :, :2] * 2**_SHIFT).astype(int).tolist()
            width = int(np.clip(self.rod_widths[index] * view.intrinsics[0, 0] / depth, 1, 255))
            cv2.line(canvas, start, end, self.rod_colours[index].tolist(), width, cv2.LINE_AA, _SHIFT)
            if width > 3:  # a lighter core makes it look round
                cv2.line(canvas, start, end, (1.2 * self.rod_colours[index]).tolist(), width // 2, cv2.LINE_AA, _SHIFT)

    def _paint_box(self, canvas: Picture, corners: Float[np.ndarray, "8 2"], index: int) -> None:
        quads = corners[_SIDES]
        first, second = quads[:, 2] - quads[:, 0], quads[:, 3] - quads[:, 1]
        areas = (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
        for side in np.flatnonzero(areas > 0):
            colour = (self.box_colours[index] * _SIDE_LIGHT[side]).tolist()
            cv2.fillConvexPoly(canvas, (quads[side] * 2**_SHIFT).astype(np.int32), colour, cv2.LINE_AA, _SHIFT)
        if self.box_textures[index] < len(self.textures) and areas.max() > 30:
            quad, texture = quads[areas.argmax()], self.textures[self.box_textures[index]]
            left, top = np.maximum(quad.min(axis=0), 0).astype(int)
            right, bottom = np.maximum(quad.max(axis=0) + 1, 0).astype(int)
            region = canvas[top:bottom, left:right]
            if region.size:
                used = min(1.3 * np.sqrt(areas.max()) / SIDE, 1)  # a part of it, so that a small face does not alias
                warp = cv2.getPerspectiveTransform(_SQUARE * np.float32(used), (quad - (left, top)).astype(np.float32))
                part = texture[: int(SIDE * used) + 1, : int(SIDE * used) + 1]
                cv2.warpPerspective(part, warp, region.shape[1::-1], region, borderMode=cv2.BORDER_TRANSPARENT)


@dataclass(frozen=True, eq=False, kw_only=True)
class Backdrop:
    """A box around `centre` whose floor and walls show textures or, where they have none, a panorama."""

    centre: Float[np.ndarray, " 3"]
    extent: Float[np.ndarray, " 3"]
    """From the centre to the walls along x, to the ceiling, and to the walls along z."""
    floor: Texture | None
    walls: tuple[Texture, Texture] | None
    panorama: Picture | None
    turn: float
    texels_per_metre: float
    clutter: Clutter
    shading: Float[np.ndarray, "rows columns"]
    """Uneven light, stretched over the picture."""
    blur: float
    """The depth of field, as a deviation in pixels."""

    def paint(self, view: View) -> Picture:
        canvas = self._paint_shell(view)
        self.clutter.paint(canvas, view, nearest=max(view.project(self.centre[None])[0, 2], 0.5))
        shading = cv2.resize(self.shading, view.size, interpolation=cv2.INTER_CUBIC)
        canvas = cv2.multiply(canvas, cv2.merge([shading] * 3), dtype=cv2.CV_8U)
        return cv2.GaussianBlur(canvas, (0, 0), self.blur)

    def _paint_shell(self, view: View) -> Picture:
        eye = (view.position - self.centre).astype(np.float32)
        rays = view.ray_planes(np.arange(view.size[0]), np.arange(view.size[1])[:, None]) + np.float32(1e-12)
        # A wall behind the camera steps back, so that the camera is always inside.
        lower = np.minimum(self.extent * (-1, 0, -1), eye - 0.1).astype(np.float32) - eye
        upper = np.maximum(self.extent, eye + 0.1).astype(np.float32) - eye
        reach = np.maximum(lower[:, None, None] / rays, upper[:, None, None] / rays)
        depth = reach.min(axis=0)
        x, y, z = eye[:, None, None] + depth * rays
        level, sideways = reach[1] == depth, reach[0] == depth
        scale = np.float32(self.texels_per_metre)

        def tiled(texture: Texture, across: np.ndarray, down: np.ndarray) -> Picture:
            return cv2.remap(texture, _wrapped(across * scale), _wrapped(down * scale), cv2.INTER_LINEAR, None, _WRAP)

        if self.walls is not None:
            canvas = tiled(self.walls[0], np.where(sideways, z, x), np.where(level, z, -y))
            if sideways.any():
                cv2.copyTo(tiled(self.walls[1], z, -y), sideways.view(np.uint8), canvas)
        else:
            assert self.panorama is not None
            rows, columns = self.panorama.shape[:2]
            across = (0.5 - (np.arctan2(x, z) - np.float32(self.turn)) / np.float32(2 * np.pi)) * columns - 0.5
            down = np.arctan2(np.sqrt(x * x + z * z), y - np.float32(_EYE_HEIGHT)) * np.float32(rows / np.pi) - 0.5
            canvas = cv2.remap(self.panorama, across, np.clip(down, 0, rows - 1), cv2.INTER_LINEAR, None, _WRAP)
        if self.floor is not None:
            cv2.copyTo(tiled(self.floor, x, z), (level & (rays[1] < 0)).view(np.uint8), canvas)
        return canvas


def random_backdrop(
    rng: np.random.Generator,
    scenery: Scenery,
    centre: Float[np.ndarray, " 3"],
    clear: float,
    panorama: Picture | None = None,
    turn: float = 0.0,
    ground: bool = True,
) -> Backdrop:
    """A room or, with a `panorama`, an open place, whose own ground is used unless `ground` adds a textured one.

    Nothing stands within `clear` metres of `centre`.
    """

    def texture(contrast: float) -> Texture:
        if (scenery.pictures or scenery.hdris) and rng.random() < 0.4 * contrast:
            return random_crop(rng, scenery.picture(rng), (SIDE, SIDE))
        return random_pattern(rng, contrast)

    indoors = panorama is None
    across = clear + (rng.uniform(0.8, 5, 2) if indoors else rng.uniform(6, 14, 2))
    extent = np.array([across[0], rng.uniform(2.6, 5) if indoors else 20, across[1]])
    centre = centre * (1, 0, 1)
    count = int(rng.choice([6, 40, 90, 160], p=[0.12, 0.28, 0.35, 0.25]) * (1 if ground else 0.3))
    return Backdrop(
        centre=centre,
        extent=extent,
        floor=texture(rng.uniform(0.1, 1)) if ground else None,
        walls=(texture(rng.beta(0.7, 0.7)), texture(rng.beta(0.7, 0.7))) if indoors else None,
        panorama=panorama,
        turn=turn,
        texels_per_metre=SIDE / rng.uniform(2.5, 7),
        clutter=_random_clutter(rng, count, centre, extent, clear, [texture(1.0) for _ in range(_TEXTURES)]),
        shading=np.exp(rng.normal(0, 0.12) + rng.normal(0, 0.13, (4, 4))).astype(np.float32),
        blur=0.4 + rng.exponential(0.25),
    )


def _random_clutter(
    rng: np.random.Generator,
    count: int,
    centre: Float[np.ndarray, " 3"],
    extent: Float[np.ndarray, " 3"],
    clear: float,
    textures: list[Texture],
) -> Clutter:
    def places(count: int) -> Float[np.ndarray, "count 3"]:
        """On the floor, and mostly near the walls."""
        bearing = rng.uniform(0, 2 * np.pi, count)
        outwards = np.column_stack([np.sin(bearing), np.zeros(count), np.cos(bearing)])
        wall = 1 / (np.abs(outwards) / extent).max(axis=1)
        return centre + outwards * (clear + (wall - clear) * rng.random(count) ** 0.5)[:, None]

    scale = max(extent[[0, 2]].mean() / 6, 0.8)
    sizes = np.minimum(scale * np.exp(rng.normal(-0.8, 0.75, (count, 3))), 2.5 * scale)
    middles = places(count)
    middles[:, 1] = sizes[:, 1] / 2 + (rng.random(count) < 0.4) * rng.uniform(0, 2.2, count)
    yaw = rng.uniform(0, np.pi, (count, 1)) * (rng.random((count, 1)) < 0.4)
    x, y, z = np.moveaxis(_CORNERS * sizes[:, None], -1, 0)
    turned = np.stack([x * np.cos(yaw) + z * np.sin(yaw), y, z * np.cos(yaw) - x * np.sin(yaw)], axis=-1)

    # Rods come in threes: a stand's splayed legs under one top, or loose ones that lean like limbs.
    groups = count // 5
    tops = places(groups) + rng.uniform(0.4, 2.4, (groups, 1)) * (0, 1, 0)
    stands = rng.random((groups, 1, 1)) < 0.5
    starts = tops[:, None] + ~stands * rng.normal(0, 0.4, (groups, 3, 3))
    ends = starts + rng.normal(0, 0.35, (groups, 3, 3)) * rng.choice([0.0, 1.0, 1.5], (groups, 1, 1))
    ends[..., 1] = np.where(stands[..., 0], 0, np.abs(ends[..., 1]))
    return Clutter(
        boxes=middles[:, None] + turned,
        box_colours=random_colours(rng, count),
        box_textures=rng.integers(0, 2 * len(textures), count),
        textures=textures,
        rods=np.stack([starts, ends], axis=2).reshape(-1, 2, 3),
        rod_widths=np.repeat(np.exp(rng.uniform(np.log(0.015), np.log(0.14), groups)), 3),
        rod_colours=np.repeat(0.8 * random_colours(rng, groups), 3, axis=0),
    )


def _in_view(projected: Float[np.ndarray, "things corners 3"], view: View, nearest: float) -> list[tuple[float, int]]:
    """The depth and index of each."""
    lower, upper = projected.min(axis=1), projected.max(axis=1)
    inside = (upper[:, :2] > 0).all(axis=1) & (lower[:, :2] < view.size).all(axis=1)
    shown = np.flatnonzero(inside & (lower[:, 2] > nearest))
    return list(zip((lower + upper)[shown, 2] / 2, shown, strict=True))


def _wrapped(texels: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
    """Inside the texture, where OpenCV samples fastest."""
    return texels - SIDE * np.floor(texels / SIDE)
