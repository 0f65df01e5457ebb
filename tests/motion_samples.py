"""Small generated motion files, written in the real layouts."""

import numpy as np
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.retarget.animation import Animation

CMU_UNIT = 0.0254 / 0.45

# ASF bones: name, parent, vector in metres. Left bones are mirrored for the right.
_LEFT = [
    ("lhipjoint", "root", (0.09, -0.09, 0.03)),
    ("lfemur", "lhipjoint", (0, -0.41, 0)),
    ("ltibia", "lfemur", (0, -0.42, 0)),
    ("lfoot", "ltibia", (0, -0.05, 0.13)),
    ("ltoes", "lfoot", (0, 0, 0.06)),
    ("lclavicle", "thorax", (0.18, 0.03, 0)),
    ("lhumerus", "lclavicle", (0.28, 0, 0)),
    ("lradius", "lhumerus", (0.17, 0, 0)),
    ("lwrist", "lradius", (0.08, 0, 0)),
    ("lhand", "lwrist", (0.08, 0, 0)),
]
BONES = [
    ("lowerback", "root", (0, 0.12, 0)),
    ("upperback", "lowerback", (0, 0.12, 0)),
    ("thorax", "upperback", (0, 0.12, 0)),
    ("lowerneck", "thorax", (0, 0.09, 0)),
    ("head", "lowerneck", (0, 0.18, 0)),
    *_LEFT,
    *((f"r{n[1:]}", f"r{p[1:]}" if p[0] == "l" else p, (-x, y, z)) for n, p, (x, y, z) in _LEFT),
]
NAMES = ("root", *(name for name, _, _ in BONES))
PARENTS = (-1, *(NAMES.index(parent) for _, parent, _ in BONES))
VECTORS = np.array([(0, 0, 0), *(vector for _, _, vector in BONES)])

MIXAMO = {
    **{"root": "Hips", "lowerback": "Spine", "upperback": "Spine1", "thorax": "Spine2", "lowerneck": "Neck"},
    "head": "Head",
    **{
        f"{side[0].lower()}{ours}": f"{side}{theirs}"
        for side in ("Left", "Right")
        for ours, theirs in zip(
            [name[1:] for name, _, _ in _LEFT],
            ["Pelvis", "UpLeg", "Leg", "Foot", "ToeBase", "Shoulder", "Arm", "ForeArm", "ForeArmRoll", "Hand"],
            strict=True,
        )
    },
}


def exercise(frames=40, fps=30.0):
    """A figure that stands on its right leg, lifts its left knee, swings its arms and turns a forearm."""
    wave = 0.5 - 0.5 * np.cos(np.linspace(0, 2 * np.pi, frames))
    rotations = np.zeros((frames, len(NAMES), 3))
    for name, axis, start, change in [
        ("root", 1, 0.5, 0),
        ("lfemur", 0, 0, -1.0),
        ("ltibia", 0, 0, 1.3),
        ("upperback", 1, 0, 0.3),
        ("lhumerus", 2, -1.2, 0.8),
        ("rhumerus", 2, 1.2, -0.4),
        ("lradius", 1, -0.2, -1.4),
        ("rradius", 1, 0.2, 1.0),
        ("lwrist", 0, 0, -1.0),
    ]:
        rotations[:, NAMES.index(name), axis] = start + change * wave
    root = np.tile([0.3, 0.99, -0.2], (frames, 1))
    return Animation.rigid("exercise", NAMES, PARENTS, VECTORS[np.maximum(PARENTS, 0)], root, rotations, fps)


def write_bvh(path, animation, names=MIXAMO, unit=0.01, order="ZXY"):
    lines, written = ["HIERARCHY"], []

    def visit(joint):
        written.append(joint)
        channels = ["Xposition", "Yposition", "Zposition"] * (joint == 0) + [f"{axis}rotation" for axis in order]
        offset = animation.translations[0, joint] / unit * (joint > 0)
        lines.extend([f"{'JOINT' if joint else 'ROOT'} {names[animation.names[joint]]}", "{"])
        lines.extend(
            ["OFFSET " + " ".join(f"{x:.6f}" for x in offset), f"CHANNELS {len(channels)} {' '.join(channels)}"]
        )
        for child in animation.children(joint):
            visit(child)
        if not animation.children(joint):
            lines.extend(["End Site", "{", "OFFSET 0 0 0", "}"])
        lines.append("}")

    visit(0)
    angles = Rotation.from_rotvec(animation.rotations[:, written].reshape(-1, 3)).as_euler(order, degrees=True)
    rows = np.column_stack([animation.translations[:, 0] / unit, angles.reshape(len(animation), -1)])
    lines += ["MOTION", f"Frames: {len(rows)}", f"Frame Time: {1 / animation.fps:.6f}"]
    path.write_text("\n".join([*lines, *(" ".join(f"{x:.5f}" for x in row) for row in rows)]) + "\n")
    return path


def asf_text():
    """Every bone has the same tilted axes, so that a reader that ignored them would be found out."""
    lines = [":version 1.10", ":units", "length 0.45", "angle deg", ":root", "order TX TY TZ RX RY RZ", "axis XYZ"]
    lines += ["position 0 0 0", "orientation 0 0 0", ":bonedata"]
    for number, (name, _, vector) in enumerate(BONES, start=1):
        length = np.linalg.norm(vector)
        lines += ["begin", f"id {number}", f"name {name}", "direction " + " ".join(str(x / length) for x in vector)]
        lines += [f"length {length / CMU_UNIT}", "axis 10 -20 30 XYZ", "dof rx ry rz", "end"]
    return "\n".join([*lines, ":hierarchy", "begin", *(f"{parent} {name}" for name, parent, _ in BONES), "end", ""])


def amc_text(animation):
    axes = Rotation.from_euler("xyz", [10, -20, 30], degrees=True)
    lines = ["#!OML:ASF generated", ":FULLY-SPECIFIED", ":DEGREES"]
    for frame, rotations in enumerate(animation.rotations):
        root = Rotation.from_rotvec(rotations[0]).as_euler("xyz", degrees=True)
        bones = (axes.inv() * Rotation.from_rotvec(rotations[1:]) * axes).as_euler("xyz", degrees=True)
        rows = [[*animation.translations[frame, 0] / CMU_UNIT, *root], *bones]
        lines += [str(frame + 1), *(" ".join([n, *(f"{x:.5f}" for x in r)]) for n, r in zip(NAMES, rows, strict=True))]
    return "\n".join([*lines, ""])


def write_cmu_site(root, trials):
    """CMU's own folders, from {subject: [frames at 30 fps of each trial]}."""
    for subject, lengths in trials.items():
        folder = root / "subjects" / f"{subject:02d}"
        folder.mkdir(parents=True)
        (folder / f"{subject:02d}.asf").write_text(asf_text())
        for trial, frames in enumerate(lengths, start=1):
            take = exercise(frames)[np.repeat(np.arange(frames), 4)]
            (folder / f"{subject:02d}_{trial:02d}.amc").write_text(amc_text(take))
    return root


def write_cmu_packed(root, trials):
    """The same trials as `write_cmu_site`, one npz a subject."""
    root.mkdir(parents=True, exist_ok=True)
    leaves = [joint for joint in range(len(NAMES)) if joint not in PARENTS]
    for subject, lengths in trials.items():
        takes = {f"{subject:02d}_{trial:02d}": exercise(frames) for trial, frames in enumerate(lengths, start=1)}
        np.savez(
            root / f"subject_{subject:03d}.npz",
            joint_names=NAMES,
            parents=PARENTS,
            offsets=VECTORS[np.maximum(PARENTS, 0)],
            end_site_parents=leaves,
            end_site_offsets=VECTORS[leaves],
            fps=30.0,
            trials=list(takes),
            **{f"{name}_trans": take.translations[:, 0] for name, take in takes.items()},
            **{f"{name}_rotvec": take.rotations for name, take in takes.items()},
        )
    return root


def write_amass(path, frames=24, fps=120.0, gender="male", **replaced):
    """A person who stands upright in AMASS's Z-up world and glides along X. `*_stageii.npz` is the SMPL-X release."""
    smplx = path.stem.endswith("_stageii")
    poses = np.zeros((frames, 55 if smplx else 52, 3))
    poses[:, 0, 0] = np.pi / 2
    poses[:, 18, 1] = -0.01 * np.arange(frames)
    poses[:, -30:] = 0.125
    if smplx:
        poses[:, 22] = 0.25
    arrays = {
        "poses": poses.reshape(frames, poses.shape[1] * 3),
        "trans": np.outer(np.arange(frames) / fps, [1, 0, 0]) + np.array([0, 0, 0.95]),
        "betas": np.linspace(1, -1, 16),
        "gender": gender,
        "mocap_frame_rate" if smplx else "mocap_framerate": fps,
        **({"markers_latent_vids": {"pickled": 1}} if smplx else {"dmpls": np.zeros((frames, 8))}),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **{key: value for key, value in (arrays | replaced).items() if value is not None})
    return path
