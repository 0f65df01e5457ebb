import numpy as np
import pytest

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.synth.people.poses import PoseLibrary

rng = np.random.default_rng
FRAMES = 100
ARMS_DOWN = {"left_shoulder": (0, 0, -1.3), "right_shoulder": (0, 0, 1.3)}
KICK = {**ARMS_DOWN, "left_hip": (-1.4, 0, 0), "left_knee": (1.2, 0, 0), "left_elbow": (0, -1.5, 0)}


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def take(body, angles, frames=FRAMES, joints=22):
    """Holding a pose while facing +X and moving that way at 0.3 m/s."""
    poses = np.zeros((frames, joints, 3), np.float32)
    poses[:, 1:22] = rng(0).normal(0, 0.03, (frames, 21, 3))
    for name, turn in {"pelvis": (0, np.pi / 2, 0), **angles}.items():
        poses[:, body.joint_names.index(name)] += turn
    path = np.outer(np.arange(frames), [0.01, 0, 0]) + np.array([3, -body.data.template[:, 1].min(), 1])
    return Motion(poses=poses, translation=path, betas=np.zeros(10), fps=30)


def shares(library):
    return library.weights.reshape(-1, FRAMES).sum(axis=1)


def test_t_poses_have_their_class_and_are_weighted_down(reduced):
    motions = [take(reduced, angles) for angles in ({}, ARMS_DOWN, KICK)]
    library = PoseLibrary(reduced, motions, lively=0, balance=0)
    np.testing.assert_array_equal(library.classes.is_t_pose[library.labels], np.arange(3 * FRAMES) < FRAMES)
    np.testing.assert_allclose(shares(library), np.array([0.02, 1, 1]) / 2.02)


def test_lively_poses_are_drawn_more_often_and_half_are_mirrored(reduced):
    library = PoseLibrary(reduced, [take(reduced, ARMS_DOWN), take(reduced, KICK)], balance=0, varied=0)
    assert shares(library)[1] > 0.7
    hips = np.array([library.still(rng(seed)).poses[0, 1:3, 0] for seed in range(200)])
    np.testing.assert_allclose((hips < -1).mean(axis=0), shares(library)[1] / 2, atol=0.1)


def test_rare_classes_are_weighted_up(reduced):
    library = PoseLibrary(reduced, [take(reduced, ARMS_DOWN)] * 9 + [take(reduced, KICK)], lively=0)
    assert shares(library)[-1] > 0.15


def test_a_clip_is_centred_smooth_and_has_hands_face_and_gaze(reduced):
    clip = PoseLibrary(reduced, [take(reduced, ARMS_DOWN)]).clip(rng(0), 41)
    pelvis = reduced.play(clip).joints[:, 0].numpy()
    np.testing.assert_allclose(pelvis[:, [0, 2]], np.outer(np.arange(-20, 21), [0, 0.01]), atol=1e-5)
    for spliced in (clip.poses[:, 22:52], clip.poses[:, 52:], clip.expression):
        assert np.ptp(spliced, axis=0).max() > 0.02
        assert np.abs(np.diff(spliced, axis=0)).max() < 0.2
    np.testing.assert_array_equal(clip.poses[:, 52], clip.poses[:, 53])


def test_recorded_hands_are_kept(reduced):
    motion = take(reduced, {"left_index1": (0, 0, -0.5)}, joints=52)
    still = PoseLibrary(reduced, [motion], mirror=0).still(rng(0))
    np.testing.assert_array_equal(still.poses[0, 22:52], motion.poses[0, 22:])


def test_varied_stills_are_new_and_on_the_floor(reduced):
    library = PoseLibrary(reduced, [take(reduced, ARMS_DOWN)], varied=1)
    stills = [library.still(rng(seed)) for seed in range(20)]
    assert max(still.poses[0, 4, 0] for still in stills) > 0.8
    assert max(abs(reduced.play(still).vertices()[..., 1].min()) for still in stills) < 0.05
    np.testing.assert_array_equal(library.still(rng(3)).poses, stills[3].poses)


def test_expressions_are_weighted_by_activation(reduced):
    library = PoseLibrary(reduced, [take(reduced, {})])
    drawn = np.mean([library.clip(rng(seed), 1).expression.mean() for seed in range(100)])
    assert drawn > 1.3 * library.expressions.mean()


def test_long_clips_come_from_long_motions_or_play_back_and_forth(reduced):
    library = PoseLibrary(reduced, [take(reduced, KICK, frames=5), take(reduced, ARMS_DOWN, frames=20)])
    for frames in (10, 70):
        clip = library.clip(rng(frames), frames)
        assert len(clip) == frames and np.abs(clip.poses[:, 1:3]).max() < 0.5
        np.testing.assert_allclose(np.abs(np.diff(clip.translation[:, 2])), 0.01, atol=1e-5)


def test_bad_libraries_are_refused(reduced):
    with pytest.raises(InputError, match="no frames"):
        PoseLibrary(reduced, [])
    with pytest.raises(InputError, match="not numbers"):
        PoseLibrary(reduced, [take(reduced, {"neck": (np.nan, 0, 0)})])
