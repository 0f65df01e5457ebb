"""Quick pictures of meshes and points, ray cast on the CPU: no display, GPU or OpenGL is needed.

    image = render_meshes([(vertices, faces, BLUE)], points=markers)
    Image.fromarray(contact_sheet([image, other], labels=["fit", "truth"])).save("look.png")

Arrays may be NumPy arrays or tensors on any device. Colours are RGB in 0..1, or CSS strings.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image, ImageColor, ImageDraw, ImageFont
from scipy import ndimage

from lightning_fit.geometry.mesh import vertex_normals
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.synth.preview_lighting import BACKDROP, draw_floor, shade
from lightning_fit.synth.view import View

Picture: TypeAlias = UInt8[np.ndarray, "height width 3"]
Values: TypeAlias = Any
"""A NumPy array, a tensor or nested lists."""
Colour: TypeAlias = str | Values
"""One colour, or one for each vertex or point."""

BLUE = (0.50, 0.67, 0.90)
GREY = (0.76, 0.76, 0.78)
GREEN = (0.42, 0.76, 0.56)
ORANGE = (1.0, 0.45, 0.16)

_SUBPIXELS = np.array([[-3, -1], [1, -3], [3, 1], [-1, 3]], np.float32) / 8
_EDGE_CONTRAST = 0.3
_DOT_SUPERSAMPLING = 3
_MOST_DOTS = 10_000


def render_meshes(
    meshes: Sequence[tuple[Values, Values, Colour]],
    points: Values | None = None,
    size: int | tuple[int, int] = 384,
    *,
    point_colour: Colour = ORANGE,
    azimuth: float = 0.35,
    elevation: float = 0.17,
    view: View | None = None,
    background: Picture | None = None,
    floor: bool | None = None,
    floor_height: float | None = None,
) -> Picture:
    """Draw `(vertices, faces, colour)` meshes, Y up, with optional points on top.

    `points` are (N, 3) in the world, drawn fainter where a mesh hides them, or (N, 2) in pixels;
    NaN rows are left out. Without a `view`, the camera frames everything in `size` (a side, or
    width and height) from `azimuth` and `elevation`, in radians. A `background` is stretched to
    the view. Unless told otherwise, the floor is drawn when the camera is automatic, at `floor_under` the meshes.
    """
    vertices, faces, colours = _merge(meshes)
    dots = np.zeros((0, 3), np.float32) if points is None else _array(points)
    dots = dots.reshape(-1, dots.shape[-1])
    floor = view is None and background is None if floor is None else floor
    if view is None:
        everything = np.concatenate([vertices, dots]) if dots.shape[-1] == 3 else vertices
        size = (size, size) if isinstance(size, int) else size
        view = View.framing(_finite(everything), size, azimuth, elevation)

    caster = RayCaster(vertices, faces)
    if background is not None:
        canvas = Image.fromarray(background).convert("RGB").resize(view.size)
    elif floor and len(faces):
        solid = _finite(vertices)
        height = floor_under(solid) if floor_height is None else floor_height
        canvas = _image(draw_floor(view, height, caster, solid))
    else:
        canvas = _image(BACKDROP[None, None]).resize(view.size)
    if len(faces):
        _draw_surface(canvas, view, caster, vertices, colours)
    if len(dots):
        _draw_points(canvas, view, caster, dots, _colours(point_colour, len(dots)))
    return np.array(canvas)


def contact_sheet(
    images: Sequence[Picture], columns: int | None = None, labels: Sequence[str] | None = None
) -> Picture:
    """Tile images row by row, each with an optional label in its corner."""
    columns = min(columns or math.ceil(math.sqrt(2 * len(images))), len(images))
    height, width = (max(image.shape[axis] for image in images) for axis in (0, 1))
    rows = math.ceil(len(images) / columns)
    sheet = _image(BACKDROP[None, None]).resize((columns * width, rows * height))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(max(11, height // 26))
    for index, image in enumerate(images):
        left, top = index % columns * width, index // columns * height
        sheet.paste(Image.fromarray(image), (left, top))
        if labels is not None:
            corner = (left + 8, top + 6)
            draw.text(corner, labels[index], "#3a4150", font, stroke_width=2, stroke_fill="#f6f7f9")
    return np.array(sheet)


def floor_under(vertices: Float[np.ndarray, "*batch 3"]) -> float:
    """The height at which to draw the floor: zero, unless the vertices reach well below that."""
    lowest, tall = float(vertices[..., 1].min()), float(np.ptp(vertices[..., 1]))
    return 0.0 if lowest > -0.05 * tall else lowest


def _array(values: Values, dtype: type = np.float32) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() else values
    return np.asarray(values).astype(dtype, copy=False)


def _colours(colour: Colour, count: int) -> Float[np.ndarray, "count 3"]:
    rgb = _array(ImageColor.getrgb(colour)[:3] if isinstance(colour, str) else colour)
    in_bytes = isinstance(colour, str) or rgb.max(initial=0) > 1.5
    return np.broadcast_to(rgb[..., :3] / (255 if in_bytes else 1), (count, 3))


def _merge(
    meshes: Sequence[tuple[Values, Values, Colour]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All meshes as one, without the faces of non-finite vertices: a diverged fit still draws."""
    vertices, colours = np.zeros((2, 0, 3), np.float32)
    faces = np.zeros((0, 3), np.int32)
    for mesh_vertices, mesh_faces, colour in meshes:
        faces = np.concatenate([faces, _array(mesh_faces, np.int32) + len(vertices)])
        vertices = np.concatenate([vertices, _array(mesh_vertices)])
        colours = np.concatenate([colours, _colours(colour, len(mesh_vertices))])
    if not np.isfinite(vertices).all():
        faces = faces[np.isfinite(vertices[faces]).all(axis=(1, 2))]
    return vertices, faces, colours


def _finite(points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "finite 3"]:
    finite = points[np.isfinite(points).all(axis=-1)]
    return finite if len(finite) else np.eye(3, dtype=np.float32)


def _image(values: Float[np.ndarray, "height width channels"]) -> Image.Image:
    return Image.fromarray((values * 255 + 0.5).astype(np.uint8))


def _draw_surface(
    canvas: Image.Image,
    view: View,
    caster: RayCaster,
    vertices: Float[np.ndarray, "vertices 3"],
    colours: Float[np.ndarray, "vertices 3"],
) -> None:
    """Cast one ray a pixel inside the box that the meshes project to, then four where neighbours differ."""
    pixels = view.project(_finite(vertices))[:, :2]
    if np.isnan(pixels).any():
        pixels = np.array([(0, 0), view.size])
    left, top = np.clip(pixels.min(axis=0) - 1, 0, view.size).astype(int).tolist()
    right, bottom = np.clip(pixels.max(axis=0) + 3, 0, view.size).astype(int).tolist()
    if right <= left or bottom <= top:
        return
    attributes = np.hstack([colours, vertex_normals(vertices, caster.faces)], dtype=np.float32)

    def sample(places: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 4"]:
        rays = view.rays(places.reshape(-1, 2))
        hits = caster.cast(view.position, rays)
        surface = caster.interpolate(attributes, hits)
        rgba = np.zeros((len(rays), 4), np.float32)
        rgba[hits.ray, :3], rgba[hits.ray, 3] = shade(surface[:, :3], surface[:, 3:], view, rays[hits.ray]), 1
        return rgba.reshape(*places.shape[:-1], 4)

    grid = view.pixels()[top:bottom, left:right]
    layer = sample(grid)  # premultiplied by coverage
    level = layer @ np.ones(4, np.float32)
    edges = ndimage.morphological_gradient(level, size=3) > _EDGE_CONTRAST
    layer[edges] = sample(grid[edges] + _SUBPIXELS[:, None]).mean(axis=0)
    patch = Image.frombytes("RGBa", grid.shape[1::-1], (layer * 255 + 0.5).astype(np.uint8).tobytes())
    canvas.paste(patch, (left, top), patch)


def _draw_points(
    canvas: Image.Image,
    view: View,
    caster: RayCaster,
    points: Float[np.ndarray, "points axes"],
    colours: Float[np.ndarray, "points 3"],
) -> None:
    """Outlined discs, far to near, that shrink as their number grows."""
    pixels, opacity = points, np.full(len(points), 255)
    if points.shape[-1] == 3:
        pixels = view.project(points)
        hits = caster.cast(view.position, np.nan_to_num(points - view.position, nan=1))
        opacity[hits.ray[hits.distance < 0.995]] = 150
    shown = np.flatnonzero((np.abs(pixels[:, :2]) < 2 * max(view.size)).all(axis=-1))
    shown = shown[:: len(shown) // _MOST_DOTS + 1]
    if points.shape[-1] == 3:
        shown = shown[np.argsort(-pixels[shown, 2])]
    radius = max(0.7, max(view.size) * float(np.clip(0.035 / max(len(shown), 1) ** 0.36, 0.002, 0.012)))
    side, zoom = 2 * math.ceil(radius) + 3, _DOT_SUPERSAMPLING
    for index in shown:
        corner = pixels[index, :2].round().astype(int) - side // 2
        centre = (pixels[index, :2] - corner + 0.5) * zoom - 0.5
        fill = (*(colours[index] * 255).astype(int).tolist(), int(opacity[index]))
        outline = (255, 255, 255, fill[3]) if radius > 2 else None
        dot = Image.new("RGBA", (side * zoom, side * zoom))
        ImageDraw.Draw(dot).circle(centre.tolist(), radius * zoom, fill, outline, width=round(radius * zoom / 4))
        dot = dot.reduce(zoom)
        canvas.paste(dot, tuple(corner.tolist()), dot)
