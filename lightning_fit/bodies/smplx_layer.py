"""The interface of the `smplx` package on `BodyModel`, for code that was written against it:

    from lightning_fit.bodies import smplx_layer as smplx  # in place of `import smplx`

Files are read as `load_body` reads them, so they need no chumpy and run no code. With `return_verts=False`, only the
vertices that are returned as joints are skinned.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from smplx.lbs import find_dynamic_lmk_idx_and_bcoords, vertices2landmarks
from smplx.utils import SMPLHOutput, SMPLOutput, SMPLXOutput, find_joint_kin_chain
from smplx.vertex_ids import vertex_ids as published_vertices
from smplx.vertex_joint_selector import VertexJointSelector
from torch import Tensor, nn

from lightning_fit.bodies.joints import BODY_JOINTS, SMPLX_PARTS
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.smpl_files import read_model_file
from lightning_fit.common.errors import InputError
from lightning_fit.common.pickles import load_npz, load_pickle
from lightning_fit.geometry.rotations import from_rotvec

__all__ = ["SMPL", "SMPLH", "SMPLX", "SMPLHLayer", "SMPLLayer", "SMPLXLayer", "build_layer", "create"]

_HANDS = ("left_hand_pose", "right_hand_pose")
_LANDMARKS = ("lmk_faces_idx", "lmk_bary_coords", "dynamic_lmk_faces_idx", "dynamic_lmk_bary_coords")


class _SmplxModule(nn.Module):
    """What the three models share. Whatever `forward` is not given comes from the module's parameter of that name."""

    family: ClassVar[str]
    output: ClassVar[type]
    takes_matrices: ClassVar[bool] = False
    """True of the `Layer` classes, which also have no parameters, no hand PCA and no mean hand."""

    def __init__(
        self,
        model_path: str | Path,
        *,
        gender: str = "neutral",
        ext: str | None = None,
        num_betas: int = 10,
        num_expression_coeffs: int = 10,
        use_pca: bool = True,
        num_pca_comps: int = 6,
        flat_hand_mean: bool = False,
        use_face_contour: bool = False,
        batch_size: int = 1,
        dtype: torch.dtype = torch.float32,
        joint_mapper: Callable[..., Tensor] | None = None,
        vertex_ids: Mapping[str, int] | None = None,
        v_template: Tensor | np.ndarray | None = None,
        **options: Any,
    ) -> None:
        """The arguments are smplx's. `options` holds `create_betas=False`, `betas=first_values` and their like."""
        super().__init__()
        path = _model_file(Path(model_path), self.family, gender, ext)
        data = read_model_file(path)
        if data.family != self.family:
            raise InputError(f"{path} is {data.family}, not {self.family}. Use `create`, which goes by the file.")
        if options.get("age", "adult") != "adult" or options.get("data_struct") is not None:
            raise InputError("age='kid' and data_struct are not supported. Use the smplx package for them.")
        expression = None if data.expression_basis is None else data.expression_basis[..., :num_expression_coeffs]
        template = data.template if v_template is None else torch.as_tensor(v_template).numpy(force=True)
        self.body = BodyModel(
            replace(data, template=template, shape_basis=data.shape_basis[..., :num_betas], expression_basis=expression)
        )
        self.gender, self.batch_size, self.dtype, self.joint_mapper = gender, batch_size, dtype, joint_mapper
        self.num_betas, self.num_expression_coeffs = self.body.num_betas, self.body.num_expression
        self.faces, self.use_face_contour = data.faces, use_face_contour and self.family == "smplx"
        self._sizes = {name: 3 * count for name, count in SMPLX_PARTS[self.family].items()}
        self.use_pca = use_pca and _HANDS[0] in self._sizes and not self.takes_matrices

        ids = vertex_ids or published_vertices["smplx" if self.family == "smplx" else "smplh"]
        self.vertex_joint_selector = VertexJointSelector(ids, **options)
        picked = self.vertex_joint_selector.extra_joints_idxs.numpy()
        arrays = {
            "J_regressor": data.joint_regressor,
            "parents": data.parents,
            "pose_mean": np.zeros(3 * len(data.parents)),
        }
        if self.family == "smplx":
            stored = load_npz(path, _LANDMARKS) if path.suffix.lower() == ".npz" else load_pickle(path)
            arrays |= {key: np.asarray(stored[key]) for key in _LANDMARKS[: 4 if use_face_contour else 2]}
            picked = np.concatenate([picked, data.faces[np.asarray(stored["lmk_faces_idx"], int)].ravel()])
        if _HANDS[0] in self._sizes and not self.takes_matrices and (use_pca or not flat_hand_mean):
            if data.hand_mean is None or data.hand_components is None:
                raise InputError(f"{path} has no MANO hands. Pass use_pca=False and flat_hand_mean=True.")
            arrays["left_hand_components"], arrays["right_hand_components"] = data.hand_components[:, :num_pca_comps]
            if not flat_hand_mean:
                arrays["pose_mean"] = np.concatenate([np.zeros(3 * len(data.parents) - 90), data.hand_mean.ravel()])
        for name, values in (arrays | {"picked": picked}).items():
            whole = np.asarray(values).dtype.kind in "iu"
            self.register_buffer(name, torch.tensor(np.asarray(values, int if whole else np.float32)), persistent=False)
        self.picked_points = self.body.select(picked)

        sizes = {"betas": self.num_betas, **self._sizes, "transl": 3}
        sizes |= dict.fromkeys(_HANDS, num_pca_comps) if self.use_pca else {}
        sizes |= {"expression": self.num_expression_coeffs} if self.family == "smplx" else {}
        self._input_sizes = sizes
        for name, size in sizes.items():
            if options.get(f"create_{name}", True) and not self.takes_matrices:
                first = torch.zeros(batch_size, size) if options.get(name) is None else torch.as_tensor(options[name])
                self.register_parameter(name, nn.Parameter(first.detach().clone().to(dtype)))
        self.to(dtype)

    @property
    def faces_tensor(self) -> Tensor:
        return self.body.faces

    @property
    def v_template(self) -> Tensor:
        return self.body.mesh.template

    @property
    def shapedirs(self) -> Tensor:
        return self.body.mesh.basis[..., : self.num_betas]

    @property
    def lbs_weights(self) -> Tensor:
        return self.body.mesh.weights

    def get_num_verts(self) -> int:
        return self.body.num_vertices

    def get_num_faces(self) -> int:
        return len(self.faces)

    @torch.no_grad()
    def reset_params(self, **values: Any) -> None:
        """Set the named parameters, and zero the others."""
        for name, parameter in self.named_parameters():
            parameter.copy_(torch.as_tensor(values.get(name, 0.0)))

    def _run(
        self, given: Mapping[str, Tensor | None], verts: bool, full: bool, pose2rot: bool, shaped: bool = False
    ) -> Any:
        matrices = self.takes_matrices or not pose2rot
        known = {name: getattr(self, name, None) if given[name] is None else given[name] for name in self._input_sizes}
        batch = max((len(values) for values in known.values() if values is not None), default=1)
        inputs = {name: self._neutral(name, batch, matrices) if v is None else v for name, v in known.items()}
        if self.use_pca and not matrices:
            inputs |= {name: inputs[name] @ self.get_buffer(name.replace("pose", "components")) for name in _HANDS}
        inputs["betas"] = inputs["betas"].expand(batch, -1)
        each = (3, 3) if matrices else (3,)
        parts = [inputs[name].reshape(-1, size // 3, *each) for name, size in self._sizes.items()]
        pose = torch.cat([part.expand(batch, -1, *each) for part in parts], dim=1)
        if not matrices:
            pose = pose.flatten(1) + self.get_buffer("pose_mean")
        rotations = pose if matrices else from_rotvec(pose.unflatten(1, (-1, 3)))

        posed = self.body.pose(rotations, None, inputs["betas"], None, inputs.get("expression"))
        vertices = posed.vertices() if verts or self.use_face_contour or self.joint_mapper else None
        joints, shift = self._joints(posed, vertices), inputs["transl"][:, None]
        results = inputs | {
            "vertices": vertices + shift if verts and vertices is not None else None,
            "joints": joints + shift,
            "full_pose": pose if full else None,
            "transl": inputs["transl"] if self.takes_matrices and self.family == "smplx" else None,
            "v_shaped": self.v_template + torch.tensordot(inputs["betas"], self.shapedirs, ([1], [2]))
            if shaped
            else None,
        }
        return self.output(**{field.name: results.get(field.name) for field in fields(self.output)})

    def _neutral(self, name: str, batch: int, matrices: bool) -> Tensor:
        if matrices and name in self._sizes:
            return torch.eye(3).to(self.v_template).expand(batch, self._sizes[name] // 3, 3, 3)
        return self.v_template.new_zeros(batch, self._input_sizes[name])

    def _joints(self, posed: PosedBody, vertices: Tensor | None) -> Tensor:
        """The skeleton's joints, then smplx's chosen vertices, then the landmarks of the face."""
        buffer, chosen = self.get_buffer, len(self.vertex_joint_selector.extra_joints_idxs)
        picked = posed.points(self.picked_points) if vertices is None else vertices[:, buffer("picked")]
        parts = [posed.joints, picked[:, :chosen]]
        if self.family == "smplx":
            parts.append((picked[:, chosen:].unflatten(1, (-1, 3)) * buffer("lmk_bary_coords")[..., None]).sum(dim=2))
        if self.use_face_contour:
            neck = find_joint_kin_chain(BODY_JOINTS.index("neck"), self.body.parents)
            tables = (*map(buffer, _LANDMARKS[2:]), buffer("parents").new_tensor(neck))
            contour = find_dynamic_lmk_idx_and_bcoords(vertices, posed.rotations, *tables, pose2rot=False)
            parts.append(vertices2landmarks(vertices, self.faces_tensor, *contour))
        joints = torch.cat(parts, dim=1)
        if self.joint_mapper is None:
            return joints
        return (
            self.joint_mapper(joints=joints, vertices=vertices) if self.family == "smplx" else self.joint_mapper(joints)
        )


class SMPL(_SmplxModule):
    """`smplx.SMPL`."""

    family, output = "smpl", SMPLOutput
    NUM_JOINTS = NUM_BODY_JOINTS = 23

    def forward(
        self,
        betas: Tensor | None = None,
        body_pose: Tensor | None = None,
        global_orient: Tensor | None = None,
        transl: Tensor | None = None,
        return_verts: bool = True,
        return_full_pose: bool = False,
        pose2rot: bool = True,
        **kwargs: Any,
    ) -> SMPLOutput:
        return self._run(locals(), return_verts, return_full_pose, pose2rot)


class SMPLH(_SmplxModule):
    """`smplx.SMPLH`."""

    family, output = "smplh", SMPLHOutput
    NUM_JOINTS, NUM_BODY_JOINTS, NUM_HAND_JOINTS = 51, 21, 15

    def forward(
        self,
        betas: Tensor | None = None,
        global_orient: Tensor | None = None,
        body_pose: Tensor | None = None,
        left_hand_pose: Tensor | None = None,
        right_hand_pose: Tensor | None = None,
        transl: Tensor | None = None,
        return_verts: bool = True,
        return_full_pose: bool = False,
        pose2rot: bool = True,
        **kwargs: Any,
    ) -> SMPLHOutput:
        return self._run(locals(), return_verts, return_full_pose, pose2rot)


class SMPLX(_SmplxModule):
    """`smplx.SMPLX`."""

    family, output = "smplx", SMPLXOutput
    NUM_JOINTS, NUM_BODY_JOINTS, NUM_HAND_JOINTS = 54, 21, 15

    def forward(
        self,
        betas: Tensor | None = None,
        global_orient: Tensor | None = None,
        body_pose: Tensor | None = None,
        left_hand_pose: Tensor | None = None,
        right_hand_pose: Tensor | None = None,
        transl: Tensor | None = None,
        expression: Tensor | None = None,
        jaw_pose: Tensor | None = None,
        leye_pose: Tensor | None = None,
        reye_pose: Tensor | None = None,
        return_verts: bool = True,
        return_full_pose: bool = False,
        pose2rot: bool = True,
        return_shaped: bool = True,
        **kwargs: Any,
    ) -> SMPLXOutput:
        return self._run(locals(), return_verts, return_full_pose, pose2rot, return_shaped and not self.takes_matrices)


class SMPLLayer(SMPL):
    """`smplx.SMPLLayer`."""

    takes_matrices = True


class SMPLHLayer(SMPLH):
    """`smplx.SMPLHLayer`."""

    takes_matrices = True


class SMPLXLayer(SMPLX):
    """`smplx.SMPLXLayer`."""

    takes_matrices = True


def create(model_path: str | Path, model_type: str = "smpl", **options: Any) -> nn.Module:
    """`smplx.create`: a module that takes rotation vectors, and has a parameter for each input.

    Args:
        model_path: A model's file, or a folder that holds `smpl/`, `smplh/` or `smplx/`.
        model_type: Which of those folders to look in. A file says itself what it is.
        options: smplx's, such as `gender`, `num_betas` and `use_pca`.
    """
    return _build((SMPL, SMPLH, SMPLX), Path(model_path), model_type.lower(), options)


def build_layer(model_path: str | Path, model_type: str = "smpl", **options: Any) -> nn.Module:
    """`smplx.build_layer`: as `create`, but the module takes rotation matrices, and has no parameters."""
    return _build((SMPLLayer, SMPLHLayer, SMPLXLayer), Path(model_path), model_type.lower(), options)


def _build(classes: tuple[type[_SmplxModule], ...], path: Path, family: str, options: dict[str, Any]) -> nn.Module:
    family, path = (family, path / family) if path.is_dir() else (read_model_file(path).family, path)
    for kind in classes:
        if kind.family == family:
            return kind(path, **options)
    raise InputError(f"'{family}' is not smpl, smplh or smplx. For MANO and FLAME use `load_body`, or smplx itself.")


def _model_file(path: Path, family: str, gender: str, ext: str | None) -> Path:
    if not path.is_dir():
        return path
    files = [path / f"{family.upper()}_{gender.upper()}.{suffix}" for suffix in ([ext] if ext else ["npz", "pkl"])]
    return next((file for file in files if file.exists()), files[-1])
