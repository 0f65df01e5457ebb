"""AMASS, read from a raw download of either release."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.floor import ground
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.motion.amass_protocols import (
    AT_60_HZ,
    HMD2_FRAMES,
    HMD_FPS,
    PROTOCOLS,
    Recording,
    absent_subsets,
    assign_splits,
    subset_name,
)
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.store import MotionStore, Take, file_stamps
from lightning_fit.formats.amass import AmassClip, NotMotionError, read_amass, rest_pelvis

_VERSION = 1


@dataclass
class AmassConfig(MotionConfig):
    protocol: str = "standard"
    """standard (AMASS's own split), fitter (the learned fitter's subsets), or hmd1 or hmd2 (head and hands, 60 Hz)."""
    lists: str | None = None
    """The folder with train_split.txt and test_split.txt files: hmd1's, or optionally fitter's."""
    fps: float = 30.0
    """The rate that the standard and fitter protocols come near to by striding."""
    rates: dict[str, float] = field(default_factory=dict)
    """The true frame rate of any subset whose files give a wrong one."""
    shapes: str = "zero"
    """zero (everybody has the body's mean shape) or recorded (needs a body of the release's own family)."""
    gendered: dict[str, str] = field(default_factory=dict)
    """For recorded shapes: the model file of each gender, other than the body's, that the files were fitted with."""


class AmassData(MotionData):
    """A folder of `<subset>/<subject>/<file>.npz`. Poses are used as they are, without retargeting."""

    Config = AmassConfig
    config: AmassConfig

    def __init__(self, config: AmassConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        for key, choices in (("protocol", PROTOCOLS), ("shapes", ("zero", "recorded"))):
            if getattr(config, key) not in choices:
                raise InputError(f"data.{key} is {getattr(config, key)!r}; use one of {', '.join(choices)}.")
        if not all(rate > 0 for rate in (config.fps, *config.rates.values())):
            raise InputError("data.fps and data.rates must be above zero.")
        self._models: dict[str, BodyModel] = {}

    def open_store(self) -> MotionStore:
        config = self.config
        root = Path(config.root).expanduser() if config.root else cache_dir() / "downloads" / "amass"
        files = self._find_files(root)
        splits = assign_splits(list(files), config.protocol, Path(config.lists).expanduser() if config.lists else None)
        absent = absent_subsets(list(files), config.protocol) or [str(r) for r in splits if r not in files]
        files = {recording: path for recording, path in files.items() if recording in splits}
        if not files:
            raise InputError(f"{root} has none of the files of protocol {config.protocol}. It needs {_some(absent)}.")
        if absent:
            message = f"{root} lacks {_some(absent)}, so results will not be those of protocol {config.protocol}."
            warnings.warn(message, InputWarning, stacklevel=2)

        stamps = file_stamps([*files.values(), *(Path(path).expanduser() for path in config.gendered.values())])
        key = (stamps, [splits[recording] for recording in files], *self.variant())
        takes = partial(self._takes, root, files, splits)
        return MotionStore.open("amass", self.body, key, takes, hands=not config.random_hands)

    def variant(self) -> tuple[object, ...]:
        config = self.config
        shortest = (HMD2_FRAMES,) if config.protocol == "hmd2" else ()
        return _VERSION, config.protocol, config.shapes, self._fps, sorted(config.rates.items()), *shortest

    def protocol(self) -> dict[str, str]:
        config = self.config
        notes = {"hmd2": f"of {HMD2_FRAMES} frames or more", "fitter": "listed" if config.lists else "our own split"}
        takes = {"takes": notes[config.protocol]} if config.protocol in notes else {}
        return super().protocol() | {"amass": config.protocol, "shapes": config.shapes, **takes}

    @property
    def _fps(self) -> float:
        return HMD_FPS if self.config.protocol in AT_60_HZ else self.config.fps

    def _find_files(self, root: Path) -> dict[Recording, Path]:
        """Where a folder holds both releases of a recording, the one for the body's family is taken."""
        paths = sorted((path for path in root.rglob("*.npz") if not path.name.startswith(".")), key=natural_key)
        if not paths:
            found = "holds no .npz files" if root.is_dir() else "is not a folder"
            raise MissingDataError(
                f"Looked for AMASS in {root.absolute()}, which {found}. Register at amass.is.tue.mpg.de, unpack "
                "subsets of the SMPL+H or SMPL-X release into one folder, and point data.root at it."
            )
        preferred = "_stageii" if self.body.data.family == "smplx" else "_poses"
        files: dict[Recording, Path] = {}
        for path in paths:
            recording = Recording.of(path.absolute())
            if recording not in files or path.stem.endswith(preferred):
                files[recording] = path
        return files

    def _takes(self, root: Path, files: dict[Recording, Path], splits: dict[Recording, str]) -> Iterator[Take]:
        """After a damaged file the others are still read, so that one message can name them all."""
        rates = {subset_name(subset): rate for subset, rate in self.config.rates.items()}
        damaged: list[str] = []
        skipped = 0
        for recording, path in files.items():
            try:
                clip = self._strided(read_amass(path, rates.get(recording.subset)))
            except NotMotionError:
                skipped += 1
            except InputError as error:
                damaged.append(str(error))
            else:
                if not damaged and len(clip.poses) >= (HMD2_FRAMES - 1 if self.config.protocol == "hmd2" else 1):
                    subject = f"{recording.subset}/{recording.subject}"
                    yield Take(str(recording), subject, splits[recording], self._motion(clip, path))
        if damaged:
            more = f"\n... and {len(damaged) - 10} more, which `lightning-fit data check` lists." * (len(damaged) > 10)
            raise InputError("\n".join(damaged[:10]) + more)
        if skipped == len(files):
            raise InputError(f"None of the {skipped} .npz files in {root} is a motion. Point data.root at AMASS.")
        if skipped:
            message = f"{root}: skipped {skipped} of {len(files)} files that are not motions, such as shape.npz."
            warnings.warn(message, InputWarning, stacklevel=2)

    def _strided(self, clip: AmassClip) -> AmassClip:
        """The head-and-hands protocols drop the first frame, and call the result 60 Hz even where it is 50."""
        stride = max(round(clip.fps / self._fps), 1)
        first, fps = (stride, HMD_FPS) if self.config.protocol in AT_60_HZ else (0, clip.fps / stride)
        return replace(clip, poses=clip.poses[first::stride], trans=clip.trans[first::stride], fps=fps)

    def _motion(self, clip: AmassClip, path: Path) -> Motion:
        body, zero = self.body, np.zeros(self.body.num_betas, dtype=np.float32)
        if self.config.shapes == "recorded":
            model = body if clip.shapes(body) else self._gendered_model(clip, path)
            recorded = clip.betas[: model.num_betas]
            betas = recorded if model is body else _same_shape(model, recorded, body)
            return clip.on(body, betas, rest_pelvis(model, recorded))
        if self.config.protocol in AT_60_HZ and body.data.family != "open":
            return clip.on(body, zero, rest_pelvis(body, zero))
        return ground(body, [clip.on(body, zero, rest_pelvis(body, zero))])[0]

    def _gendered_model(self, clip: AmassClip, path: Path) -> BodyModel:
        if clip.gender in self.config.gendered and clip.gender not in self._models:
            self._models[clip.gender] = load_body(Path(self.config.gendered[clip.gender]).expanduser())
        model = self._models.get(clip.gender)
        if model is None or not clip.shapes(model) or model.num_vertices != self.body.num_vertices:
            raise InputError(
                f"{path} has a shape of the {clip.gender} {clip.family} model, which means nothing on "
                f"{self.body.name}. Use data.shapes=zero, or set body= to a {clip.family} file and "
                f"data.gendered.{clip.gender}= to the {clip.gender} one."
            )
        return model


def _same_shape(model: BodyModel, betas: Float[np.ndarray, " betas"], body: BodyModel) -> Float[np.ndarray, " betas"]:
    """The body's betas whose rest mesh is nearest to another model's of the same topology, pelvis on pelvis."""
    count = min(len(betas), body.num_betas)
    target = model.data.template + model.data.shape_basis[..., : len(betas)] @ betas - rest_pelvis(model, betas)
    start = body.data.template - body.joint_template[0].numpy(force=True)
    basis = body.data.shape_basis[..., :count] - body.joint_basis[0, :, :count].numpy(force=True)
    return np.linalg.lstsq(basis.reshape(-1, count), (target - start).ravel())[0].astype(np.float32)


def _some(names: Sequence[str], limit: int = 12) -> str:
    return ", ".join(names[:limit]) + f" and {len(names) - limit} more" * (len(names) > limit)
