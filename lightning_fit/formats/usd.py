"""Writing USD: a skinned mesh, its skeleton and its animation for each person, as UsdSkel has them. Metres, Y up."""

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lightning_fit.common.errors import require
from lightning_fit.common.files import atomic_path
from lightning_fit.formats.morphs import body_morphs
from lightning_fit.formats.rig import RiggedMotion, continuous_quaternions, linear_colour


def require_usd() -> ModuleType:
    return require("pxr", "usd")


def write_usd(people: Sequence[RiggedMotion], path: str | Path) -> None:
    """The suffix chooses binary (.usdc, .usd), text (.usda) or a package (.usdz). A time code is a frame."""
    require_usd()
    from pxr import Sdf, Usd, UsdGeom

    stage = Usd.Stage.CreateInMemory()
    UsdGeom.SetStageUpAxis(stage, UsdGeom.Tokens.y)
    UsdGeom.SetStageMetersPerUnit(stage, 1.0)
    stage.SetTimeCodesPerSecond(people[0].fps)
    stage.SetFramesPerSecond(people[0].fps)
    stage.SetStartTimeCode(0)
    stage.SetEndTimeCode(max(int(rig.frames[-1]) for rig in people))
    stage.SetDefaultPrim(UsdGeom.Xform.Define(stage, "/motion").GetPrim())
    for number, rig in enumerate(people):
        _add_person(stage, rig, number, path)
    with atomic_path(path) as staged:
        # USD knows a format only by a suffix in lower case.
        layer = staged.with_name("motion" + staged.suffix.lower().replace("z", "c"))
        stage.GetRootLayer().Export(str(layer))
        if staged.suffix.lower() == ".usdz":
            with Sdf.ZipFileWriter.CreateNew(str(staged)) as package:
                package.AddFile(str(layer), layer.name)
        else:
            layer.replace(staged)


def _add_person(stage: Any, rig: RiggedMotion, number: int, path: str | Path) -> None:
    from pxr import Sdf, UsdGeom, UsdSkel, Vt

    data, place = rig.body.data, f"/motion/person{number}"
    root = UsdSkel.Root.Define(stage, place)
    if rig.shown is not None and not rig.shown.all():
        for frame in np.flatnonzero(np.diff(rig.shown, prepend=~rig.shown[0])):
            root.CreateVisibilityAttr().Set("inherited" if rig.shown[frame] else "invisible", float(frame))

    def vectors(values: np.ndarray) -> Any:
        return Vt.Vec3fArray.FromNumpy(np.ascontiguousarray(values, np.float32))

    def translations(offsets: np.ndarray) -> Any:
        matrices = np.tile(np.eye(4), (len(offsets), 1, 1))
        matrices[:, 3, :3] = offsets  # USD's matrices act on rows
        return Vt.Matrix4dArray.FromNumpy(matrices)

    joints: list[str] = []
    for name, parent in zip(data.joint_names, data.parents, strict=True):
        joints.append(name if parent < 0 else f"{joints[parent]}/{name}")
    skeleton = UsdSkel.Skeleton.Define(stage, f"{place}/skeleton")
    skeleton.CreateJointsAttr(joints)
    skeleton.CreateBindTransformsAttr(translations(rig.joints))
    skeleton.CreateRestTransformsAttr(translations(rig.bones))

    morphs = body_morphs(rig, path)
    animation = UsdSkel.Animation.Define(stage, f"{place}/skeleton/animation")
    animation.CreateJointsAttr(joints)
    animation.CreateScalesAttr([(1, 1, 1)] * len(joints))
    animation.CreateBlendShapesAttr(morphs.names)
    rotations = np.stack([continuous_quaternions(track) for track in rig.poses.swapaxes(0, 1)], axis=1)
    offsets = np.stack([rig.bone_track(joint) for joint in range(len(joints))], axis=1)
    reach = np.linalg.norm(rig.vertices - rig.joints[0], axis=-1).max() * 1.25
    for row, frame in enumerate(rig.frames.astype(float)):
        animation.CreateRotationsAttr().Set(Vt.QuatfArray.FromNumpy(rotations[row]), frame)
        animation.CreateTranslationsAttr().Set(vectors(offsets[row]), frame)
        root.CreateExtentAttr().Set(vectors(offsets[row, 0] + np.array([[-reach], [reach]])), frame)
        if morphs.names:
            animation.CreateBlendShapeWeightsAttr().Set(morphs.weights[row].tolist(), frame)
    UsdSkel.BindingAPI.Apply(skeleton.GetPrim()).CreateAnimationSourceRel().SetTargets([animation.GetPath()])

    mesh = UsdGeom.Mesh.Define(stage, f"{place}/body")
    mesh.CreatePointsAttr(vectors(rig.vertices))
    mesh.CreateExtentAttr(vectors(np.array([rig.vertices.min(axis=0), rig.vertices.max(axis=0)])))
    mesh.CreateFaceVertexCountsAttr([3] * len(data.faces))
    mesh.CreateFaceVertexIndicesAttr(data.faces.ravel().tolist())
    mesh.CreateSubdivisionSchemeAttr(UsdGeom.Tokens.none)
    mesh.CreateNormalsAttr(vectors(rig.normals))
    mesh.CreateDisplayColorAttr([tuple(linear_colour(number))])
    if data.uvs is not None and data.uv_faces is not None:
        uvs = UsdGeom.PrimvarsAPI(mesh).CreatePrimvar("st", Sdf.ValueTypeNames.TexCoord2fArray, "faceVarying")
        uvs.Set(Vt.Vec2fArray.FromNumpy(data.uvs.astype(np.float32)))
        uvs.SetIndices(data.uv_faces.ravel().tolist())

    binding, (bones, weights) = UsdSkel.BindingAPI.Apply(mesh.GetPrim()), rig.influences(1)
    binding.CreateSkeletonRel().SetTargets([skeleton.GetPath()])
    binding.CreateGeomBindTransformAttr(translations(np.zeros((1, 3)))[0])
    binding.CreateJointIndicesPrimvar(False, bones.shape[1]).Set(bones.ravel().tolist())
    binding.CreateJointWeightsPrimvar(False, bones.shape[1]).Set(weights.ravel().tolist())
    binding.CreateBlendShapesAttr(morphs.names)
    for name, target in zip(morphs.names, morphs.targets, strict=True):
        shape, moved = UsdSkel.BlendShape.Define(stage, f"{place}/body/{name}"), np.flatnonzero(target.any(axis=-1))
        shape.CreateOffsetsAttr(vectors(target[moved]))
        shape.CreatePointIndicesAttr(moved.tolist())
        binding.CreateBlendShapeTargetsRel().AddTarget(shape.GetPath())
