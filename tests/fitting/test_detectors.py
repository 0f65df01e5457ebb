"""BlazePose against MediaPipe's own output, fetching its models, and detectors of other kinds."""

import hashlib
import io
import shutil
import tarfile
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.downloads import blazepose as downloads
from lightning_fit.fitting.detectors.base import Detector, Sighting
from lightning_fit.fitting.detectors.blazepose import BODY, FACE, HANDS, BlazePose
from lightning_fit.fitting.detectors.load import DETECTORS, load_detector
from lightning_fit.formats.video import open_video
from lightning_fit.geometry.crops import Crop

# What mediapipe 0.10.21's Holistic gives (static_image_mode, model_complexity=2) for frame 50 of Pose2Sim's camera 1.
LIMBS = [*range(11, 17), *range(23, 29)]
PIXELS = [
    *((665, 681), (614, 545), (644, 808), (512, 485), (649, 924), (636, 420)),
    *((477, 820), (409, 771), (462, 1008), (278, 921), (407, 1103), (128, 1056)),
]
METRES = [
    *((0.43, -0.21, 0.05), (0.36, -0.43, -0.11), (0.41, 0.01, 0.14), (0.2, -0.52, -0.31)),
    *((0.4, 0.27, 0.15), (0.34, -0.59, -0.5), (0.06, 0.05, 0.11), (-0.05, -0.05, -0.11)),
    *((-0.02, 0.41, 0.27), (-0.24, 0.23, -0.22), (-0.15, 0.66, 0.58), (-0.57, 0.45, -0.14)),
]
MASK_AREA, MASK_CENTRE = 146127, (490, 764)
FINGERTIPS = {
    "left": [(662, 973), (644, 985), (641, 985), (637, 981), (635, 972)],
    "right": [(710, 438), (728, 421), (704, 429), (693, 424), (679, 419)],
}
# And for frame 30 of intel_asl_book.mkv: the chin, the nose, and the outer corners of the eyes and the mouth.
FACE_POINTS = [(299.8, 172.6), (293.0, 135.6), (277.8, 131.2), (315.3, 126.5), (287.0, 154.6), (308.4, 152.0)]


@pytest.fixture(scope="module")
def detector(blazepose):
    return BlazePose(blazepose)


def frame(path, number):
    return next(open_video(path).frames([number])).image


@pytest.fixture(scope="module")
def leaning(shared_data):
    return frame(shared_data / "multiview/pose2sim_balancing/videos/cam01.mp4", 50)


def test_a_leaning_person_comes_out_as_in_mediapipe(detector, leaning):
    """Our crops are filtered against aliasing and MediaPipe's are not, which moves points by under 1% of the person."""
    (_, _, crop), *_ = detector.propose(leaning, Crop(539.5, 959.5, 1920))
    person = detector.look(leaning, crop)
    assert np.linalg.norm(person.points[LIMBS] - PIXELS, axis=1).mean() < 0.012 * person.size
    assert np.linalg.norm(person.points_3d[LIMBS] - METRES, axis=1).mean() < 0.04
    mask = person.mask.in_image((1080, 1920)) > 127
    assert mask.sum() == pytest.approx(MASK_AREA, rel=0.04)
    np.testing.assert_allclose(np.argwhere(mask).mean(axis=0)[::-1], MASK_CENTRE, atol=3)
    closer = detector.add_parts(leaning, person)
    for side, tips in FINGERTIPS.items():
        assert np.linalg.norm(closer.select(HANDS[side]).points[4::4] - tips, axis=1).mean() < 4


def test_a_waist_up_shot_has_a_face_and_no_legs(detector, shared_data):
    (person,) = detector.detect(frame(shared_data / "video/intel_asl_book.mkv", 30), max_people=3)
    assert np.linalg.norm(person.select(FACE).points[[8, 30, 36, 45, 48, 54]] - FACE_POINTS, axis=1).mean() < 1.5
    assert not person.select(["left_ankle", "right_ankle", "left_knee"]).confidence.any()


def test_two_people_are_found_and_furniture_is_not(detector, leaning, shared_data):
    assert len(detector.detect(leaning, max_people=4, parts=False)) == 1
    assert detector.detect(frame(shared_data / "video/intel_one_by_one.mp4", 5), max_people=4) == []
    video = open_video(shared_data / "multiview/pose2sim_two_people/videos/cam01.mp4")
    first, _, last = detector.track_people(video.frames([0, 2, 4]), max_people=2)
    assert sorted(first) == sorted(last) == [0, 1]
    assert all(first[number].iou(last[number]) > 0.8 for number in first)


def test_a_folder_of_the_users_needs_only_the_two_pose_models(blazepose, leaning, tmp_path):
    shutil.copy(blazepose / "pose_detection.tflite", tmp_path)
    with pytest.raises(InputError, match=r"pose_landmark_heavy\.tflite does not exist"):
        load_detector(tmp_path)
    for content, message in ((b"nonsense", "damaged"), ((blazepose / "face_landmark.tflite").read_bytes(), "another")):
        (tmp_path / "pose_landmark_full.tflite").write_bytes(content)
        with pytest.raises(InputError, match=message):
            load_detector(tmp_path)
    shutil.copy(blazepose / "pose_landmark_heavy.tflite", tmp_path)
    (person,) = load_detector(tmp_path).detect(leaning)
    assert np.isfinite(person.sigmas).sum() == len(BODY)


@pytest.fixture
def registry(tmp_path, monkeypatch):
    """A wheel and an npm package of one small model each, on a loopback server. Gives their folder and the requests."""
    folder, asked = tmp_path / "registry", []
    folder.mkdir()
    with zipfile.ZipFile(folder / "a.whl", "w") as wheel:
        wheel.writestr("modules/first.tflite", b"first")
    with tarfile.open(folder / "b.tgz", "w:gz") as package:
        member = tarfile.TarInfo("package/second.tflite")
        member.size = 6
        package.addfile(member, io.BytesIO(b"second"))

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

        def log_error(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        listed = (("a.whl", "modules/first.tflite", b"first"), ("b.tgz", "package/second.tflite", b"second"))
        packages = [
            downloads.Package(f"http://127.0.0.1:{server.server_port}/{name}", {path: hashlib.sha256(data).hexdigest()})
            for name, path, data in listed
        ]
        monkeypatch.setattr(downloads, "PACKAGES", packages)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("LIGHTNING_FIT_CACHE", str(tmp_path / "cache"))
        monkeypatch.delenv(downloads.VARIABLE, raising=False)
        monkeypatch.delenv(downloads.OFFLINE, raising=False)
        yield folder, asked
        server.shutdown()


def test_models_are_fetched_once_and_again_when_damaged(registry, cli):
    _, asked = registry
    root = downloads.find_models()
    assert {path.name: path.read_bytes() for path in root.iterdir()} == {
        "first.tflite": b"first",
        "second.tflite": b"second",
    }
    (root / "second.tflite").write_bytes(b"sec")
    assert cli("data", "download", "blazepose").exit_code == 0
    assert asked == ["/a.whl", "/b.tgz", "/b.tgz"] and (root / "second.tflite").read_bytes() == b"second"


def test_archives_in_the_folder_are_not_fetched(registry):
    folder, asked = registry
    assert (downloads.download(folder) / "second.tflite").read_bytes() == b"second" and not asked


@pytest.mark.parametrize("fault", ["altered", "sign-in page", "absent"])
def test_a_bad_download_keeps_nothing(fault, registry, cli, tmp_path):
    wheel = registry[0] / "a.whl"
    with zipfile.ZipFile(wheel, "w") as altered:
        altered.writestr("modules/first.tflite", b"other")
    if fault != "altered":
        wheel.write_text("<html>") if fault == "sign-in page" else wheel.unlink()
    outcome = cli("data", "download", "blazepose", "--root", tmp_path / "models")
    assert outcome.exit_code == 2 and "a.whl" in outcome.stderr and not list(tmp_path.glob("models/*"))


def test_without_a_network_our_own_model_stands_in(registry, monkeypatch):
    monkeypatch.setenv(downloads.OFFLINE, "1")
    with pytest.warns(InputWarning, match="data download blazepose.*landmarks model is used"):
        assert load_detector().name == "landmarks"
    assert not registry[1]


class Listed(Detector):
    """A plug-in that only finds: a box for each white column of the picture's first row."""

    def find(self, image, people, known=()):
        names = LandmarkSet(LAYOUTS["coco17"])
        boxes = [(x - 5.0, 0.0, x + 5.0, 20.0) for x in np.flatnonzero(image[0, :, 0])]
        return [Sighting(names, np.linspace(box[:2], box[2:], 17), np.ones(17), box, 0.9) for box in boxes]


def test_a_plug_in_that_only_finds_people_can_track_them(monkeypatch):
    monkeypatch.setitem(DETECTORS.added, "listed", Listed)
    images = np.zeros((5, 20, 99, 3), np.uint8)
    for time, image in enumerate(images):
        image[0, [10 + 3 * time, 80 - 3 * time][: 1 if time == 4 else 2]] = 255
    tracked = [
        {n: one.box[0] + 5 for n, one in people.items()} for people in load_detector("listed").track_people(images)
    ]
    assert tracked == [*({0: 10 + 3 * time, 1: 80 - 3 * time} for time in range(4)), {0: 22}]
