"""Several people in one world, and the guards around what an export replaces."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.exporting.cast import read_people
from lightning_fit.exporting.clip import Footage, Observations, Performer
from lightning_fit.exporting.outputs import check_outputs
from lightning_fit.exporting.write import export
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.formats.video import open_video, write_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.synth.view import View
from tests.export_samples import GltfPlayer, swaying, validator_complaints

BODY = load_body("open-reduced")


def standing(x, frames, **fields):
    translation = np.tile(np.float32([x, 1.16, 0]), (frames, 1))
    still = {"poses": np.zeros((frames, 22, 3), np.float32), "betas": np.zeros(10, np.float32)}
    return swaying(BODY, frames, translation=translation, **still | fields)


PEOPLE = [Performer(standing(-1, 2)), Performer(standing(1, 3), 3, present=np.array([True, False, True]))]


def save(paths, people=PEOPLE):
    return export(people[0].motion, BODY, paths, people=people)


def test_one_npz_holds_everyone_and_still_opens_as_the_first(tmp_path):
    save(tmp_path / "a.npz")
    first, second = read_people(tmp_path / "a.npz")
    assert (first.first_frame, second.first_frame, second.present.tolist()) == (0, 3, [True, False, True])
    np.testing.assert_allclose(second.motion.translation, PEOPLE[1].motion.translation, atol=1e-6)
    alone = read_motion(tmp_path / "a.npz")
    assert len(alone) == 2 and not any("/" in key for key in alone.extras)


def test_one_glb_hides_whoever_is_absent(tmp_path):
    save(tmp_path / "a.glb")
    player = GltfPlayer(tmp_path / "a.glb")
    animation, shown = player.gltf.animations[0], {}
    for channel in (channel for channel in animation.channels if channel.target.path == "scale"):
        sampler = animation.samplers[channel.sampler]
        keys = np.searchsorted(player.array(sampler.input)[:, 0], np.arange(6) / 30, side="right") - 1
        shown[player.gltf.nodes[channel.target.node].name] = player.array(sampler.output)[keys, 0].tolist()
    assert shown == {"person0": [1, 1, 0, 0, 0, 0], "person1": [0, 0, 0, 1, 0, 1]}
    assert len(player.gltf.skins) == 2 and validator_complaints(tmp_path / "a.glb") == []


def test_a_format_for_one_gives_a_file_each_on_the_shared_clock(tmp_path):
    written = save([tmp_path / "a.bvh", tmp_path / "a.ply"])
    assert [path.name for path in written] == ["a_person0.bvh", "a_person1.bvh", "a_person0_ply", "a_person1_ply"]
    assert [len(read_bvh(path)) for path in written[:2]] == [2, 6]
    assert sorted(path.stem[-1] for path in written[3].iterdir()) == ["3", "5"]


def test_an_overlay_draws_each_where_and_when_they_are_and_the_video_runs_on(tmp_path):
    write_video((np.full((256, 320, 3), 8 * n, np.uint8) for n in range(8)), (320, 256), 30, tmp_path / "in.mp4")
    video, people = open_video(tmp_path / "in.mp4"), []
    for person in PEOPLE:
        unseen, numbers = np.full((len(person.motion), 1, 2), np.nan), 1 + person.first_frame + np.arange(3)
        lift = np.float32([0, person.first_frame / 2, 0])  # each person has the floor at a height of their own
        person = replace(person, motion=replace(person.motion, translation=person.motion.translation + lift))
        camera = Camera.looking_at(np.add(lift, (0, 1, 5)), np.add(lift, (0, 1, 0)), (320, 256), 300)
        footage = Footage(camera, video, numbers[: len(unseen)], unseen)
        people.append(replace(person, observations=Observations(unseen, footage=[footage])))
    save(tmp_path / "a.mp4", people)
    frames = np.array([frame.image for frame in open_video(tmp_path / "a.mp4")], int)
    assert (frames[:, 120, [100, 220]].max(axis=-1) > 100).T.tolist() == [[1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 1]]
    np.testing.assert_allclose(frames[:, 5, 5, 0], 8 * np.arange(1, 7), atol=4)
    with pytest.raises(InputError, match="overwrite the input"):
        save(tmp_path / "in.mp4", people)


def test_a_preview_marks_planted_feet(tmp_path):
    def green(contacts):
        export(standing(0, 1, contacts=np.array([contacts])), BODY, tmp_path / "a.png")
        red, green, blue = np.array(Image.open(tmp_path / "a.png"), int).transpose(2, 0, 1)
        return np.argwhere((green > red + 40) & (green > blue + 40))

    assert not len(green([False] * 4))
    rows, columns = green([True, True, False, False]).T
    assert len(rows) > 100 and rows.min() > 600 and columns.min() > 310


def test_a_photograph_is_never_replaced_but_an_earlier_preview_is(tmp_path):
    motion, photo = standing(0, 1), tmp_path / "p.png"
    view = View.framing(BODY.play(motion).joints[0].numpy(), (60, 80))
    seen = Observations(np.array([[[10.0, 10], [50, 70]]]), [view], [photo])
    Image.new("RGB", (60, 80)).save(photo)
    with pytest.raises(InputError, match="overwrite the input"):
        export(motion, BODY, photo, seen)
    with pytest.raises(InputError, match="a file of the input"):
        check_outputs([photo], tmp_path)
    export(motion, BODY, photo)
    assert export(motion, BODY, photo, seen) == check_outputs([photo], tmp_path) == [photo]
