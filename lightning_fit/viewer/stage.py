"""The 3D scene. It holds one frame: every node is made once, and its arrays are replaced."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int, UInt8
from scipy.spatial.transform import Rotation

from lightning_fit.exporting.cast import CONTACT_COLOUR
from lightning_fit.exporting.observed import Seen
from lightning_fit.formats.meshes import Mesh
from lightning_fit.synth.preview import BLUE, GREEN, ORANGE, floor_under
from lightning_fit.synth.view import View

if TYPE_CHECKING:
    import viser

ERROR_COLOURS: UInt8[np.ndarray, "bands 3"] = np.array(
    [
        list(bytes.fromhex(rgb))
        for rgb in ("3b56a5", "6a9fca", "a9d8e8", "e8f6e8", "feeca2", "fdb063", "ed5f3c", "bd1726")
    ],
    np.uint8,
)
"""From blue through yellow to red."""

_SEE_THROUGH = 0.55
_THREE_QUARTER_VIEW = 0.45
_RAY_TARGETS, _FEW_DOTS = 2000, 100
# These are shares of the subject's size, so that a hand is drawn as well as a body.
_DOT, _PIN, _FRUSTUM = 0.014, 0.1, 0.15

Points = Float[np.ndarray, "points 3"]


class ViewerScene:
    """Made for a take's first frame, which sets the scale, the floor and the first point of view."""

    def __init__(self, server: "viser.ViserServer", first: Mesh, seen: Seen) -> None:
        self._scene = scene = server.scene
        self._size = size = max(float(np.ptp(first.vertices, axis=0).max()), 1e-3)
        scene.set_up_direction("+y")
        # viser's environment map and shadows are slow to draw where WebGL has no GPU, as on a remote desktop.
        scene.configure_environment_map(None)
        scene.configure_default_lights(False, cast_shadow=False)
        scene.add_light_hemisphere("/sky", ground_color=(140, 140, 140), intensity=1.3, position=(0, 1, 0))
        for number, side in enumerate((1, -1)):
            scene.add_light_directional(f"/sun{number}", intensity=1.5, position=(side, 1.2, 1.5 * side))
        self._world = scene.add_frame("/world", show_axes=False)
        cell = 10.0 ** round(math.log10(size)) / 2
        scene.add_grid(
            "/world/floor",
            plane="xz",
            infinite_grid=True,
            cell_size=cell,
            section_size=2 * cell,
            section_color=(190, 190, 195),
            cell_color=(220, 220, 224),
            fade_distance=12 * size,
            position=(0, floor_under(first.vertices), 0),
        )
        self._plain = _Surface(scene, "/world/body", BLUE, size)
        self._bands = [_Surface(scene, f"/world/error{n}", rgb / 255, size) for n, rgb in enumerate(ERROR_COLOURS)]
        self._truth = _Surface(scene, "/world/truth", GREEN, size)
        self._contacts = _Surface(scene, "/world/contacts", CONTACT_COLOUR, size, dot=_DOT)
        count = len(seen.points) + sum(len(pixels) for _, pixels in seen.views)
        self._dots = _Surface(scene, "/world/observed", ORANGE, size, dot=_DOT if count <= _FEW_DOTS else _DOT / 2)
        self._pins = scene.add_line_segments(
            "/world/rays", np.zeros((1, 2, 3)), ORANGE, thickness=1.5, thickness_units="screen", visible=False
        )
        self._frusta: list[viser.CameraFrustumHandle] = []

        self.follow(first)
        azimuth, placed = _THREE_QUARTER_VIEW, first.vertices + self._world.position
        if seen.views:
            x, _, z = seen.views[0][0].position - first.vertices.mean(axis=0)
            azimuth += math.atan2(x, z)
        camera, view = server.initial_camera, View.framing(placed, (1, 1), azimuth)
        middle = (placed.min(axis=0) + placed.max(axis=0)) / 2
        camera.look_at, camera.position = middle, middle + 1.2 * (view.position - middle)
        camera.up, camera.fov, camera.near, camera.far = (0, 1, 0), _field_of_view(view), size / 100, size * 500

    def follow(self, mesh: Mesh) -> None:
        """Slide the world, so that the mesh stays before every browser's camera however that was turned."""
        if len(mesh.vertices):
            self._world.position = mesh.vertices.mean(axis=0) * (-1, 0, -1)

    def draw_body(self, mesh: Mesh, shares: Float[np.ndarray, " vertices"] | None, see_through: bool) -> None:
        """`shares` are errors, as parts of the colour scale. viser gives a mesh one colour, so each band is a mesh."""
        opacity = _SEE_THROUGH if see_through else None
        self._plain.draw(mesh if shares is None else None, opacity)
        parts = [None] * len(self._bands) if shares is None else split_by_error(mesh, shares)
        for surface, part in zip(self._bands, parts, strict=True):
            surface.draw(part, opacity)

    def draw_contacts(self, planted: Points | None) -> None:
        self._contacts.draw(None if planted is None else _cloud(planted))

    def draw_truth(self, mesh: Mesh | None) -> None:
        self._truth.draw(mesh, _SEE_THROUGH)

    def draw_observations(self, seen: Seen | None, body: Mesh) -> None:
        """A pixel is a pin along its ray, with a dot where that passes nearest to the body."""
        points, views = seen or (np.zeros((0, 3), np.float32), [])
        pins = [pin_rays(view, pixels, body.vertices, _PIN * self._size) for view, pixels in views]
        segments = np.concatenate([np.zeros((0, 2, 3)), *pins], dtype=np.float32)
        self._dots.draw(_cloud(np.concatenate([points, segments[:, 0]])))
        self._pins.visible = bool(len(segments))
        if len(segments):
            self._pins.points = segments
        while len(self._frusta) < len(views):
            name, scale = f"/world/camera{len(self._frusta)}", _FRUSTUM * self._size
            self._frusta.append(
                self._scene.add_camera_frustum(
                    name, 1.0, 1.0, scale=scale, color=(90, 90, 100), thickness=1.5, thickness_units="screen"
                )
            )
        for number, frustum in enumerate(self._frusta):
            frustum.visible = number < len(views)
        for frustum, (view, _) in zip(self._frusta, views, strict=False):
            frustum.fov, frustum.aspect = _field_of_view(view), view.size[0] / max(view.size[1], 1)
            frustum.wxyz = Rotation.from_matrix(view.camera_from_world[:3, :3].T).as_quat(scalar_first=True)
            frustum.position = view.position


class _Surface:
    """A mesh of one colour, or its vertices alone where it has no faces."""

    def __init__(
        self,
        scene: "viser.SceneApi",
        name: str,
        colour: tuple[float, float, float] | np.ndarray,
        size: float,
        dot: float = _DOT / 3,
    ) -> None:
        corners, face = np.eye(3, dtype=np.float32), np.array([[0, 1, 2]])
        self._mesh = scene.add_mesh_simple(
            name, corners, face, color=colour, side="double", receive_shadow=False, visible=False
        )
        self._cloud = scene.add_point_cloud(
            f"{name} points",
            corners,
            colour,
            point_size=dot * size,
            point_shape="circle",
            precision="float32",
            visible=False,
        )

    def draw(self, mesh: Mesh | None, opacity: float | None = None) -> None:
        self._mesh.visible = mesh is not None and len(mesh.faces) > 0
        self._cloud.visible = mesh is not None and len(mesh.faces) == 0 < len(mesh.vertices)
        if mesh is not None and self._mesh.visible:
            # viser sends only what differs from the last frame, so constant faces travel once.
            self._mesh.vertices, self._mesh.faces = np.array(mesh.vertices, np.float32), mesh.faces.astype(np.uint32)
            self._mesh.opacity = opacity
        elif mesh is not None and self._cloud.visible:
            self._cloud.points = np.array(mesh.vertices, np.float32)


def split_by_error(mesh: Mesh, shares: Float[np.ndarray, " vertices"]) -> list[Mesh]:
    """The part of the mesh in each band of colour. The last band has everything beyond the scale too."""

    def band(values: np.ndarray) -> Int[np.ndarray, " values"]:
        return np.minimum(values * len(ERROR_COLOURS), len(ERROR_COLOURS) - 1).astype(int)

    if not len(mesh.faces):
        return [_cloud(mesh.vertices[band(shares) == number]) for number in range(len(ERROR_COLOURS))]
    bands, parts = band(shares[mesh.faces].mean(axis=1)), []
    for number in range(len(ERROR_COLOURS)):
        used, corners = np.unique(mesh.faces[bands == number], return_inverse=True)
        parts.append(Mesh(mesh.vertices[used], corners.reshape(-1, 3)))
    return parts


def pin_rays(
    view: View, pixels: Float[np.ndarray, "points 2"], vertices: Points, length: float
) -> Float[np.ndarray, "points 2 3"]:
    """For each pixel, the point at which its ray first comes near the vertices, and one `length` before that."""
    rays = view.rays(pixels).astype(np.float64)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    targets = vertices[:: math.ceil(len(vertices) / _RAY_TARGETS)] - view.position.astype(np.float64)
    along = rays @ targets.T
    aside = np.sqrt(np.maximum((targets**2).sum(axis=-1) - along**2, 0))
    depths = np.where(aside <= aside.min(axis=1, keepdims=True) + length / 5, along, np.inf).min(axis=1)
    return view.position + rays[:, None] * (depths[:, None] - (0, length))[..., None]


def _cloud(points: Points) -> Mesh:
    return Mesh(points, np.zeros((0, 3), np.int64))


def _field_of_view(view: View) -> float:
    return 2 * math.atan2(view.size[1] / 2, view.intrinsics[1, 1])
