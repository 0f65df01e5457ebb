import json
import subprocess
import sys

import numpy as np
import pytest

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.keypoints.frames import timeline
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.keypoints.tracking import choose_person, every_person, track_people

MIDDLE = {"nose": 22, "neck": 50, "upper_neck": 38, "head_top": 2, "mid_hip": 110}
SIDED = {
    **{"eye": (3, 17), "ear": (8, 20), "shoulder": (20, 50), "elbow": (28, 80), "wrist": (33, 108)},
    **{"hip": (11, 110), "knee": (13, 155), "ankle": (14, 195), "heel": (13, 200), "big_toe": (16, 206)},
}


def figure(layout, x=300.0):
    """Someone standing and facing the camera, as rows of x, y and confidence."""
    rows = []
    for index, name in enumerate(LAYOUTS[layout]):
        side, _, part = name.partition("_")
        across, down = (0, MIDDLE[name]) if name in MIDDLE else SIDED.get(part, (20, 100 + index / 4))
        rows.append([x + (across if side == "left" else -across), 40 + down, 0.75])
    return np.array(rows, dtype=np.float32)


def flat(points):
    return points.ravel().tolist()


def openpose(*people, key="pose_keypoints_2d"):
    return {"version": 1.3, "people": [{"person_id": [-1], key: flat(points)} for points in people]}


def instance(points):
    return {"keypoints": points[:, :2].tolist(), "keypoint_scores": flat(points[:, 2]), "bbox": [[0, 0, 9, 9]]}


def landmarks(points):
    return [{"x": x, "y": y, "z": -0.2, "visibility": c} for x, y, c in points.tolist()]


@pytest.fixture
def save(tmp_path):
    def write(content, name="points.json"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(content))
        return path

    return write


@pytest.mark.parametrize(
    ("layout", "wrap"),
    [
        ("body25", openpose),
        ("body25b", openpose),
        ("coco18", lambda p: openpose(p, key="pose_keypoints")),
        ("coco18", lambda p: openpose(p, key="body_parts")),
        ("coco18", lambda p: {"People": [{"Pose_Keypoints_2D": flat(p)}]}),
        ("coco18", lambda p: {"7.jpg": {"bodies": [{"joints": flat(p)}]}}),
        ("coco17", lambda p: [{"image_id": 42, "category_id": 1, "keypoints": flat(p), "score": 1}]),
        ("halpe26", lambda p: [{"image_id": "0.jpg", "keypoints": flat(p), "idx": [0.0]}]),
        ("wholebody133", lambda p: [instance(p)]),
        ("coco17", lambda p: [{"frame_id": 0, "instances": [instance(p)]}]),
        ("mediapipe33", landmarks),
        ("mediapipe33", lambda p: [{"pose_landmarks": [landmarks(p)]}]),
        ("mediapipe33", lambda p: [np.insert(p, 2, -5, axis=1).tolist()]),
    ],
)
def test_every_format_gives_the_same_points(save, layout, wrap):
    points = figure(layout)
    detections = read_keypoints(save(wrap(points)))
    assert (detections.layout, detections.names) == (layout, LAYOUTS[layout])
    np.testing.assert_array_equal(detections.points, points[None, :, :2])
    np.testing.assert_array_equal(detections.confidence, points[None, :, 2])


def test_stated_names_outrank_the_count(save):
    names = LAYOUTS["coco17"][::-1]
    meta = {"keypoint_id2name": {str(index): name.title() for index, name in enumerate(names)}}
    assert read_keypoints(save({"meta_info": meta, "instance_info": [instance(figure("coco17"))]})).names == names
    meta["keypoint_id2name"]["3"] = "tail"
    with pytest.raises(InputError, match="'tail'"):
        read_keypoints(save({"meta_info": meta, "instance_info": [instance(figure("coco17"))]}))


def test_annotations_give_a_row_for_each_labelled_person(save):
    labelled = figure("coco17")
    labelled[:, 2] = [0, 1, *[2] * 15]
    annotations = [
        {"id": 900100000001, "image_id": 5, "keypoints": flat(labelled)},
        {"id": 8, "image_id": 5, "keypoints": [0] * 51},
        {"id": 3, "image_id": 5, "keypoints": flat(labelled)},
    ]
    detections = read_keypoints(save({"annotations": annotations}))
    assert detections.identity.tolist() == [900100000001, 3]
    assert detections.independent
    assert detections.confidence[0].tolist() == [0, *[1] * 16]


def test_an_ambiguous_layout_is_asked_for(save):
    legs = figure("body25")
    legs[:10] = 0
    path = save(openpose(legs))
    with pytest.raises(InputError, match=r"--layout body25 .* --layout body25b"):
        read_keypoints(path)
    assert read_keypoints(path, layout="BODY_25B").layout == "body25b"
    with pytest.raises(InputError, match=r"25 points .* body25 or body25b"):
        read_keypoints(path, layout="coco17")
    with pytest.raises(InputError, match="--layout body25"):
        read_keypoints(save(openpose(figure("body25"), figure("body25b"))))
    with pytest.raises(InputError, match="--layout coco17"):
        read_keypoints(save([figure("coco17").tolist()]))


def test_fractions_of_the_image_need_its_size(save):
    points = figure("mediapipe33")
    path = save([landmarks(points / [640, 480, 1])])
    with pytest.raises(InputError, match="--image-size"):
        read_keypoints(path)
    np.testing.assert_allclose(read_keypoints(path, image_size=(640, 480)).points[0], points[:, :2], rtol=1e-6)


def test_mediapipe_depth_is_not_taken_for_confidence(save):
    points = figure("mediapipe33")
    points[:, 2] = np.linspace(-50, 50, 33)
    detections = read_keypoints(save([points.tolist(), None, [], points.tolist()]))
    assert (detections.confidence == 1).all()
    assert detections.frame.tolist() == [0, 3]


def test_the_face_is_read_without_naming_the_body(save):
    face = np.random.default_rng(0).uniform(10, 90, (70, 3)).astype(np.float32)
    path = save({"people": [{"pose_keypoints_2d": [0] * 75, "face_keypoints_2d": flat(face)}]})
    np.testing.assert_array_equal(read_keypoints(path, part="face").points[0], face[:, :2])
    whole = figure("wholebody133")
    np.testing.assert_array_equal(read_keypoints(save([instance(whole)]), part="face").points[0], whole[23:91, :2])


def test_a_folder_sorts_naturally_and_keeps_its_gaps(save):
    for number in (8, 9, 10, 11, 14):
        path = save(openpose(figure("coco18", x=100 + number)), f"take/cam1_{number}_keypoints.json")
    save(openpose(), "take/cam1_15_keypoints.json")
    detections = read_keypoints(path.parent)
    assert detections.frame_names == tuple(map(str, range(8, 16)))
    assert choose_person(detections).points[:, 0, 0].tolist() == [108, 109, 110, 111, 0, 0, 114, 0]


@pytest.mark.parametrize(
    ("names", "places", "video"),
    [
        (["10.jpg", "9.jpg", "12.jpg"], [1, 0, 3], True),
        (["0", "5", "10", "20"], [0, 1, 2, 4], True),
        (["785", "139"], [1, 0], False),
        (["139", "285", "632", "724", "785"], [0, 1, 2, 3, 4], False),
        (["tennis1.png", "golf2.png"], [1, 0], False),
    ],
)
def test_names_tell_a_video_from_photographs(names, places, video):
    found = timeline(names, "file")
    assert (found.places, found.numbered) == (places, video)


def test_a_billion_frames_are_refused():
    with pytest.raises(InputError, match="limit"):
        timeline(["0", "1", "2", "1000000000"], "file")


def test_nans_are_missing_points_and_the_warning_names_the_frame(save):
    frames = [figure("coco18") for _ in range(3)]
    frames[1][4, 0] = np.nan
    with pytest.warns(InputWarning, match="frame 1 "):
        detections = read_keypoints(save([openpose(frame) for frame in frames]))
    assert np.isfinite(detections.points).all()
    assert np.argwhere(detections.confidence == 0).tolist() == [[1, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"hello": 1}, "known format"),
        (7, "known format"),
        ([], "no body keypoints"),
        (openpose(), "no body keypoints"),
        ({"people": 3}, "not a list"),
        ({"people": [{"pose_keypoints_2d": [1, 2, 3, 4]}]}, "triples"),
        ({"people": [{"pose_keypoints_2d": ["a", "b", "c"]}]}, "numbers"),
        ({"people": [{"pose_keypoints_2d": [5] * 21}]}, "7 points"),
        (openpose(figure("coco18"), figure("body25")), "18 and with 25"),
        ([{"image_id": 1, "bbox": []}], "lacks"),
        ([[[1, 2], [3]]], "regular"),
    ],
)
def test_bad_files_name_themselves_and_the_cause(save, content, cause):
    with pytest.raises(InputError, match=f"points.json.*{cause}"):
        read_keypoints(save(content))


def test_people_are_followed_through_shuffles_gaps_and_strays(save):
    random = np.random.default_rng(0)
    frames = []
    for time in range(40):
        people = [figure("coco18", 600 - 3 * time) * [1, 0.7, 1]]
        if not 15 <= time < 22:
            people.append(figure("coco18", 100 + 6 * time))
        if time == 8:
            people.append(figure("coco18", 100 + 6 * (time + 1)))
        frames.append(openpose(*random.permutation(people)))
    detections = read_keypoints(save(frames))
    with pytest.warns(InputWarning, match="3 people.*--person"):
        main = choose_person(detections)
    expected = [0 if 15 <= time < 22 else 100 + 6 * time for time in range(40)]
    assert main.points[:, 0, 0].tolist() == expected
    assert choose_person(detections, 1).points[:, 0, 0].tolist() == [600 - 3 * time for time in range(40)]
    with pytest.raises(InputError, match="no person 5"):
        choose_person(detections, 5)


def test_someone_alone_is_one_person_across_a_cut(save):
    frames = [openpose(figure("coco18", x)) for x in (100, 102, 900, 903)]
    assert choose_person(read_keypoints(save(frames))).points[:, 0, 0].tolist() == [100, 102, 900, 903]


def test_a_files_own_track_ids_are_kept(save):
    results = [
        {"image_id": f"{time}.jpg", "idx": identity, "keypoints": flat(figure("coco17", x))}
        for time, places in enumerate([(100, 400), (400, 100)])
        for identity, x in zip((4, 7), places, strict=True)
    ]
    assert choose_person(read_keypoints(save(results)), 7).points[:, 0, 0].tolist() == [400, 100]


@pytest.mark.filterwarnings("ignore:.*world landmarks")
@pytest.mark.parametrize(
    ("name", "layout", "frames", "followed"),
    [
        ("keypoints/openpose_body25_single.json", "body25", 1, [1]),
        ("keypoints/openpose_coco18_v1.json", "coco18", 1, [1, 1]),
        ("keypoints/alphapose_halpe26.json", "halpe26", 809, [809, 1]),
        ("keypoints/blazepose_squats_2d.json", "mediapipe33", 65, [65]),
        ("keypoints/blazepose_squats_world.json", "mediapipe33", 65, [65]),
        ("multiview/pose2sim_balancing/pose/cam01_json", "body25b", 100, [100, 100, 1]),
        ("multiview/pose2sim_balancing/pose/cam02_json", "body25b", 100, [100, 100]),
        ("multiview/pose2sim_balancing/pose/cam04_json", "body25b", 100, [100]),
    ],
)
def test_real_detections(shared_data, name, layout, frames, followed):
    detections = read_keypoints(shared_data / name)
    assert (detections.layout, len(detections.frame_names), detections.independent) == (layout, frames, False)
    assert [len(rows) for rows in track_people(detections).values()] == followed


def test_reading_needs_no_torch():
    code = "import sys, lightning_fit.formats.keypoints.read; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_easymocaps_frames_state_their_size(save):
    hand = [[50, 60, 0.5]] * 21
    for frame in range(3):
        person = {"personID": 0, "keypoints": figure("body25", 100 + frame).tolist(), "handl2d": hand}
        path = save({"filename": "", "height": 480, "width": 640, "annots": [person]}, f"1/{frame:06d}.json")
    found = read_keypoints(path.parent, part="whole")
    assert (found.layout, found.image_size, found.points[:, 0, 0].tolist()) == ("body25", (640, 480), [100, 101, 102])
    assert found.points[0, found.names.index("left_index_tip")].tolist() == [50, 60]


@pytest.mark.parametrize(("ending", "identity"), [("", -1), (" 0.87", -1), (" 7", 7), (" 0.87 7", 7)])
def test_yolos_labels(tmp_path, ending, identity):
    points = figure("coco17")
    (tmp_path / "labels").mkdir()
    for frame in (1, 2, 4):
        line = " ".join(f"{value:g}" for value in [0, 0.5, 0.5, 0.2, 0.4, *flat(points / [640, 480, 1])])
        (tmp_path / "labels" / f"walk_{frame}.txt").write_text(line + ending + "\n")
    found = read_keypoints(tmp_path, image_size=(640, 480))
    assert found.frame.tolist() == [0, 1, 3] and found.identity.tolist() == [identity] * 3
    np.testing.assert_allclose(found.points[2], points[:, :2], atol=1e-3)


def test_yolos_json(save):
    x, y, visible = figure("coco17").T.tolist()
    detection = {"name": "person", "box": {}, "track_id": 2, "keypoints": {"x": x, "y": y, "visible": visible}}
    found = read_keypoints(save([[], [detection], [detection]]))
    assert found.frame.tolist() == [1, 2] and found.identity.tolist() == [2, 2]
    np.testing.assert_array_equal(read_keypoints(save([detection])).points[0], figure("coco17")[:, :2])


def deeplabcut(path, parts, people, individuals=()):
    columns = [(who, part, axis) for who in individuals or [""] for part in parts for axis in ("x", "y", "likelihood")]
    who, part, axis = zip(*columns, strict=True)
    rows = [["scorer", *["DLC_resnet50"] * len(who)], ["individuals", *who], ["bodyparts", *part], ["coords", *axis]]
    rows = [row for row in rows if individuals or row[0] != "individuals"]
    rows += [[frame, *np.ravel(values)] for frame, values in enumerate(people)]
    path.write_text("\n".join(",".join(map(str, row)).replace("nan", "") for row in rows))
    return path


def test_deeplabcuts_human_model_counts_the_right_side_first(tmp_path):
    parts = [
        "ankle1",
        "knee1",
        "hip1",
        "hip2",
        "knee2",
        "ankle2",
        "wrist1",
        "elbow1",
        "shoulder1",
        "shoulder2",
        "elbow2",
        "wrist2",
        "chin",
        "forehead",
    ]
    points = np.column_stack([np.arange(14) + 10, np.arange(14) + 50, np.full(14, 0.5)])
    found = read_keypoints(deeplabcut(tmp_path / "a.csv", parts, [points, points * np.nan, points]))
    assert (found.names[0], found.names[3], found.names[-1]) == ("right_ankle", "left_hip", "head_top")
    assert found.frame.tolist() == [0, 2]
    np.testing.assert_array_equal(found.points[1], points[:, :2])


def test_deeplabcuts_individuals_under_names_of_the_users_own(tmp_path):
    parts = ["Nose", "LShoulder", "racket", "shoulder_r", "Left Elbow", "RightElbow", "wristL", "r_wrist"]
    points = np.stack([figure("coco17", x)[:8] for x in (100, 400)])
    with pytest.warns(InputWarning, match="'racket'"):
        found = read_keypoints(deeplabcut(tmp_path / "a.csv", parts, [points] * 2, ["ann", "bo"]))
    assert found.names == ("nose", *LAYOUTS["coco17"][5:11]) and found.identity.tolist() == [0, 1, 0, 1]
    np.testing.assert_array_equal(found.points[1], np.delete(points[1, :, :2], 2, axis=0))


def test_body25_is_told_from_body25b_by_trying_both(save):
    points = figure("body25")
    points[[1, 8], 1] -= 25  # an anatomical neck and pelvis
    points[[19, 20, 22, 23]] = 0
    assert read_keypoints(save(openpose(points))).layout == "body25"
    with pytest.warns(InputWarning, match="Try --layout body25b"):
        read_keypoints(save(openpose(figure("body25b"))), layout="body25")


def test_one_wrong_frame_number_is_refused_and_a_long_absence_is_not():
    with pytest.raises(InputError, match="from frame 3 to frame 900,000"):
        timeline(["0.jpg", "1.jpg", "2.jpg", "3.jpg", "900000.jpg"], "file")
    assert len(timeline([str(frame) for frame in (*range(300), *range(3000, 3300))], "file").names) == 3300


def test_people_enter_and_leave(save):
    stays = {100: range(30), 500: range(10, 20), 900: range(15, 16), 300: range(60, 70)}
    frames = [openpose(*(figure("coco18", x) for x, stay in stays.items() if time in stay)) for time in range(80)]
    tracks = every_person(read_keypoints(save(frames)), fps=10)
    found = {int(track.points[0, 0, 0]): range(track.start, track.start + len(track.points)) for track in tracks}
    assert found == {x: stays[x] for x in (100, 500, 300)}
