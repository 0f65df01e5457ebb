import pytest

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.camera_folders import find_camera_files


def found(folder, files, cameras, source="", **options):
    for name in files.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("scorer" if "DLC" in name else "")
    return [
        (camera, *(path and path.relative_to(folder.resolve()).as_posix() for path in paths))
        for camera, *paths in find_camera_files(folder.resolve() / source, cameras, **options)
    ]


POSE2SIM = "pose/cam01_json/0.json pose/cam10_json/0.json videos/cam01.mp4 videos/cam10.mp4 fit.npz"
PAIRED = [("int_cam10_img", "pose/cam10_json", "videos/cam10.mp4"), ("cam_1", "pose/cam01_json", "videos/cam01.mp4")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("files", "source", "expected"),
    [
        (POSE2SIM, "", PAIRED),
        (POSE2SIM, "pose", PAIRED),
        (POSE2SIM, "pose/cam01_json", PAIRED[1:]),
        (
            "videos-raw/2024-01-camA.MOV videos-raw/2024-01-camB.MOV",
            "",
            [(c, None, f"videos-raw/2024-01-cam{c}.MOV") for c in "AB"],
        ),
        ("images/1/0.jpg images/2/0.jpg notes.json", "", [("1", None, "images/1"), ("2", None, "images/2")]),
        ("01/cam0.npz 01/cam1.json", "01", [("cam0", "01/cam0.npz", None), ("cam1", "01/cam1.json", None)]),
        ("annotations.json images/cam0/0.png", "", [("cam0", None, "images/cam0")]),
        ("left.npz right.json", "", [("Left", "left.npz", None), ("right", "right.json", None)]),
        ("annots/1/0.json images/1/0.jpg intri.yml", "", [("1", "annots/1", "images/1")]),
        ("port_0.mp4 port_1.mp4 times.csv xy.csv", "", [(c, None, f"port_{c}.mp4") for c in "01"]),
        ("cam1/labels/a_1.txt cam2/labels/a_1.txt", "", [(c, f"cam{c}", None) for c in "12"]),
        ("aDLC_net50_9.csv bDLC_net50_9.csv a.mp4 b.mp4", "", [(c, f"{c}DLC_net50_9.csv", f"{c}.mp4") for c in "ab"]),
        ("e\u0301st.mp4 ouest.mp4", "", [("ouest", None, "ouest.mp4"), ("\xe9st", None, "e\u0301st.mp4")]),
        ("aDLC_net50_9.CSV bDLC_net50_9.CSV", "", [(c, f"{c}DLC_net50_9.CSV", None) for c in "ba"]),
        ("a.jpg b.jpg", "", [("a", None, "a.jpg"), ("b", None, "b.jpg")]),
        ("take/0.png take/1.png", "take", [("webcam", None, "take")]),
        ("clip.mp4", "clip.mp4", [("webcam", None, "clip.mp4")]),
    ],
)
def test_layouts(tmp_path, files, source, expected):
    assert found(tmp_path, files, [camera for camera, *_ in expected], source) == expected


def test_keypoints_can_be_passed_over(tmp_path):
    assert found(tmp_path, POSE2SIM, ["1", "10"], videos_only=True)[1] == ("10", None, "videos/cam10.mp4")


@pytest.mark.parametrize(
    ("cameras", "message", "expected"),
    [
        (["cam0", "cam1"], "taken in order", ["cam0", "cam1"]),
        (["cam1", "cam2", "cam3"], "nothing from the calibration's cam3", ["cam1", "cam2"]),
        (["cam2"], r"no camera for cam1\.json", ["cam2"]),
    ],
)
def test_names_that_do_not_match_are_reported(tmp_path, cameras, message, expected):
    with pytest.warns(InputWarning, match=message):
        files = found(tmp_path, "cam1.json cam2.json", cameras)
    assert [camera for camera, *_ in files] == expected and files[-1][1] == "cam2.json"


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ("notes.txt", "holds no keypoint files or videos"),
        ("x.json y.json z.json", "Name each file or folder after its camera"),
        ("walk-cam1.mp4 run-cam1.mp4 run-cam2.mp4", "both look like camera cam1"),
    ],
)
def test_what_cannot_be_matched_is_refused(tmp_path, files, cause):
    with pytest.raises(InputError, match=cause):
        found(tmp_path, files, ["cam1", "cam2"])
