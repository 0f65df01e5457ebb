"""A user's own textures and displacement maps, read from a folder. Every sub-folder is optional.

    faces/*.png           skin over the UV map, used on the head; it brings its own brows and lips
    bodies/*.png          skin over the UV map, used below the head; recoloured to match the face
    fabrics/*.png         any tiling picture, used as the cloth of the built-in garments; needs no UV map
    tops/NAME/            also bottoms/, shoes/, hair/ and accessories/
        albedo.png        sRGB
        displacement.png  optional, 8 or 16 bits: black is the skin and white is 5 cm along the normal
        mask.png          white where it is worn; else albedo's opaque part; else where displacement is not black
        roughness.png     optional; 0.85 without it
        metallic.png      optional; 0 without it

Maps lie over the open body's UV map, `body.data.uvs`, with v = 1 at the top; a baked `person.textures().albedo` shows
the layout. Bodies without UVs borrow them from its nearest vertices, which is coarse at the seams. PNG, JPEG, TIFF,
WebP and BMP of up to 8192 x 8192 pixels are read, and reduced to 1024 a side.

Your faces, fabrics, garments and hair are each chosen half of the time, and an accessory of yours a quarter of the
time. Your body textures join the 25 built-in ones.
"""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image as Pillow

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.synth.people.chart import Field, SkinSites, Vectors
from lightning_fit.synth.people.drape import Figure
from lightning_fit.synth.people.fabrics import Image
from lightning_fit.synth.people.items import Finish, Ids, Item, Layer, over
from lightning_fit.synth.people.paint import Colours, read_map

DISPLACEMENT_RANGE = 0.05
"""Metres along the normal that white stands for. Black is the skin."""

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp")
_ITEM_FOLDERS = {
    "hair": Layer.HAIR,
    "tops": Layer.TOP,
    "bottoms": Layer.BOTTOM,
    "shoes": Layer.SHOES,
    "accessories": Layer.ACCESSORY,
}
_IMAGE_FOLDERS = ("faces", "bodies", "fabrics")
_MAPS = ("albedo", "displacement", "mask", "roughness", "metallic")
_KEPT_SIDE = 1024
_MOST_PIXELS = 8192**2


@dataclass(frozen=True, eq=False)
class SkinMap:
    """A picture of skin over the body's UV map."""

    image: Image

    def __call__(self, sites: SkinSites) -> Colours:
        return read_map(self.image, sites.uv)


class MappedItem(Item):
    """A garment, hair or an accessory that is given as maps over the body's UVs."""

    edge = 0.005

    def __init__(self, folder: Path, layer: Layer) -> None:
        self.name, self.layer = folder.name, layer
        files = {path.stem.lower(): path for path in _images(folder)}
        if "albedo" not in files:
            raise InputError(f"{folder} has no albedo.png. Add the item's colours under that name.")
        for name in files.keys() - _MAPS:
            warnings.warn(f"{files[name]} is not used: the maps are {', '.join(_MAPS)}.", InputWarning, stacklevel=2)
        albedo = _read(files["albedo"])
        self.albedo = albedo[:3]
        self.maps = {name: _read(files[name])[:1] for name in _MAPS[1:] if name in files}
        if "mask" not in self.maps:
            if albedo[3].min() > 0.5 and "displacement" not in self.maps:
                raise InputError(
                    f"{folder} does not say what it covers. Make the rest of albedo.png transparent, or add mask.png."
                )
            self.maps["mask"] = albedo[3:] if albedo[3].min() <= 0.5 else self.maps["displacement"] > 0
        if not (self.maps["mask"] > 0.5).any():
            raise InputError(f"{folder} covers nothing. Make its mask white, or its albedo opaque, where it is worn.")

    def inset(self, sites: SkinSites) -> Field:
        return 2 * self.edge * (self._map("mask", sites, 0) - 0.5)

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        normals = figure.normals[ids]
        height = DISPLACEMENT_RANGE * self._map("displacement", figure.sites[ids], self.thickness / DISPLACEMENT_RANGE)
        if self.layer in (Layer.HAIR, Layer.ACCESSORY):
            return under + normals * height[:, None]
        base = figure.smoothing[ids] + (figure.last[ids] if self.layer == Layer.SHOES else 0)
        return over(base + normals * height[:, None], under, normals)

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        roughness, metallic = self._map("roughness", sites, 0.85), self._map("metallic", sites, 0)
        return Finish(read_map(self.albedo, sites.uv), roughness, metallic)

    def _map(self, name: str, sites: SkinSites, default: float) -> Field:
        return read_map(self.maps[name], sites.uv)[0] if name in self.maps else np.full(len(sites), default, np.float32)


@dataclass(frozen=True, eq=False)
class Assets:
    faces: list[SkinMap] = field(default_factory=list)
    bodies: list[SkinMap] = field(default_factory=list)
    fabrics: list[Image] = field(default_factory=list)
    items: list[MappedItem] = field(default_factory=list)

    @classmethod
    def read(cls, root: str | Path) -> "Assets":
        """Whatever of the known sub-folders `root` has. Others, such as those for light, are left alone."""
        root = Path(root).expanduser()
        if not root.is_dir():
            known = ", ".join((*_IMAGE_FOLDERS, *_ITEM_FOLDERS))
            raise InputError(f"The assets folder {root} does not exist. Name a folder that holds any of: {known}.")
        folders = {path.name.lower(): path for path in _entries(root) if path.is_dir()}
        faces, bodies, fabrics = (
            [_read(path)[:3] for path in _images(folders[name])] if name in folders else [] for name in _IMAGE_FOLDERS
        )
        items = []
        for name, layer in _ITEM_FOLDERS.items():
            if name in folders:
                if loose := _images(folders[name]):
                    raise InputError(f"{loose[0]} is in no item's folder. Move it to {name}/NAME/albedo.png.")
                items += [MappedItem(path, layer) for path in _entries(folders[name]) if path.is_dir()]
        return cls([SkinMap(image) for image in faces], [SkinMap(image) for image in bodies], fabrics, items)


def _entries(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=natural_key)


def _images(folder: Path) -> list[Path]:
    return [path for path in _entries(folder) if path.suffix.lower() in _SUFFIXES]


def _read(path: Path) -> Image:
    """Red, green, blue and opacity from 0 to 1, in half precision. Grey images keep more than 8 bits."""
    try:
        with Pillow.open(path) as file:
            if file.width * file.height > _MOST_PIXELS:
                raise ValueError(f"it has {file.width} x {file.height} pixels")
            deep = file.mode.startswith(("I", "F"))
            white = 1 if file.mode == "F" else 65535 if deep else 255
            image = file.convert("F" if deep else "RGBA")
        image.thumbnail((_KEPT_SIDE, _KEPT_SIDE), Pillow.Resampling.BOX)
        values = np.asarray(image, np.float32) / white
        if not (values.min() >= 0 and values.max() <= 1.001):
            raise ValueError("its values do not lie between black and white")
    except (OSError, ValueError, SyntaxError, Pillow.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be used ({error}). Save it as a PNG of at most 8192 x 8192.") from None
    channels = [values, values, values, np.ones_like(values)] if deep else np.moveaxis(values, -1, 0)
    return np.ascontiguousarray(channels, np.float16)
