import json
import struct

import ezc3d
import numpy as np
import pytest

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.motion_file import write_motion
from lightning_fit.formats.points import read_points
from tests.export_samples import swaying

pytestmark = pytest.mark.filterwarnings("error::lightning_fit.common.errors.InputWarning")

NAMES = ("head", "left_wrist", "left_ankle")
POINTS = np.array([[0, 1.6, 0.1], [0.5, 1.2, 0.2], [0.1, 0.1, 0]]) + 0.01 * np.arange(3)[:, None, None]
POINTS[1, 1] = np.nan
Z_UP_MM = 1000 * POINTS[..., [0, 2, 1]] * [1, -1, 1]


def cells(values, delimiter=","):
    return delimiter.join(f"{value:.6g}" for value in np.ravel(values)).replace("nan", "")


def nulls(values):
    return [[None if np.isnan(point).any() else point.tolist() for point in frame] for frame in values]


def wide(points=POINTS, heading="{}_{}"):
    header = ",".join(["time", *(heading.format(name, axis) for name in NAMES for axis in "xyz"), "index"])
    return "\n".join([header, *(f"{frame / 50},{cells(row)},7" for frame, row in enumerate(points))])


def tall():
    rows = [(f"{t / 50},{name}", point) for t, row in enumerate(POINTS) for name, point in zip(NAMES, row, strict=True)]
    return "\n".join(["Time,Joint,X,Y,Z,Visibility", *(f"{k},{cells(p)},1" for k, p in rows if np.isfinite(p).all())])


def trc():
    rows = (f"{frame + 1}\t{frame / 50}\t" + cells(1000 * row, "\t") for frame, row in enumerate(POINTS))
    return (
        "PathFileType\t4\t(X/Y/Z)\ta.trc\nDataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\n50.00\t50.00\t3\t3\tmm\n"
        "Frame#\tTime\t" + "\t\t\t".join(NAMES) + "\t\t\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\tX3\tY3\tZ3\n\n" + "\n".join(rows)
    )


def nexus():
    """Force plates first, velocities beside the positions, and model outputs after them."""
    rows = (f"{t + 7},0," + cells(np.pad(1000 * row, ((0, 0), (0, 3)))) for t, row in enumerate(POINTS))
    head = ",," + "".join(f"Anna:{name},,,,,," for name in NAMES) + "\nFrame,Sub Frame" + ",X,Y,Z,X',Y',Z'" * 3
    units = "," + ",mm,mm,mm,mm/s,mm/s,mm/s" * 3
    other = "{}\n1000\n,,Plate\nFrame,Sub Frame,Fx\n,,N\n1,0,3\n"
    return "\n".join(
        [other.format("Devices"), "Trajectories\n50", head, units, *rows, "", other.format("Model Outputs")]
    )


def motive():
    settings = "Format Version,1.23,Take Name,a,Export Frame Rate,50.000000,Length Units,Centimeters\n"
    names = ",Name" + "".join(f",Anna:{name}" * 3 for name in ("head", *NAMES))
    head = [",Type" + ",Bone Marker" * 3 + ",Marker" * 9, names, ",ID" + ",1" * 12, "," + ",Position" * 12]
    rows = (f"{t},{t / 50},1,2,3," + cells(100 * row) for t, row in enumerate(POINTS))
    return "\n".join([settings, *head, "Frame,Time (Seconds)" + ",X,Y,Z" * 4, *rows])


def qualisys(timed):
    head = "NO_OF_FRAMES\t3\nFREQUENCY\t50\nDATA_INCLUDED\t3D\nMARKER_NAMES\t" + "\t".join(NAMES)
    rows = (f"{t + 1}\t{t / 50}\t" * timed + cells(np.nan_to_num(1000 * row), "\t") for t, row in enumerate(POINTS))
    return "\n".join([head, *rows])


RECORDS = [{"t": t / 50, "joints": dict(zip(NAMES, row, strict=True))} for t, row in enumerate(nulls(POINTS))]


def write_c3d(path, labels, points=Z_UP_MM, angles=()):
    file = ezc3d.c3d()
    for key, value in {"RATE": [50], "LABELS": list(labels), "UNITS": ["mm"]}.items():
        file["parameters"]["POINT"][key]["value"] = value
    if angles:
        file.add_parameter("POINT", "ANGLES", list(angles))
    file["data"]["points"] = np.concatenate([points.T, np.ones((1, *points.T.shape[1:]))])
    file.write(str(path))
    return path


def assert_is_the_sample(recording):
    assert (recording.names, recording.fps) == (NAMES, 50)
    np.testing.assert_allclose(recording.positions, POINTS, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", wide()),
        ("a.csv", wide(100 * POINTS, "{}.{} (cm)").replace(",", ";")),
        ("a.csv", wide(1000 * POINTS).replace("\n", "\ns" + ",[mm]" * 9 + ",\n", 1)),
        ("a.csv", tall().replace("0.04,head", "0.04,HEAD")),
        ("a.csv", nexus()),
        ("a.txt", nexus().replace(",", "\t")),
        ("a.csv", motive()),
        ("a.tsv", qualisys(timed=True)),
        ("a.tsv", qualisys(timed=False)),
        ("a.trc", trc()),
        ("a.TRC", trc().replace("50.00", "50,00").replace("\n", "\r\n")),
        ("a.json", json.dumps({"names": NAMES, "fps": 50, "points": nulls(POINTS)})),
        ("a.json", json.dumps({"names": NAMES, "fps": 50, "up": "Z", "unit": "mm", "points": nulls(Z_UP_MM)})),
        ("a.json", json.dumps(RECORDS)),
        ("a.json", json.dumps({"fps": 50, "frames": [record["joints"] for record in RECORDS]})),
        ("a.jsonl", "\n".join(map(json.dumps, RECORDS))),
    ],
    ids=lambda value: value[:6],
)
def test_every_text_layout_gives_the_same_points(name, text, tmp_path):
    (tmp_path / name).write_bytes(text.encode())
    assert_is_the_sample(read_points(tmp_path / name))


def test_unit_and_up_are_worked_out_or_given(tmp_path):
    np.savez(tmp_path / "a.npz", joints=Z_UP_MM, joint_names=NAMES, fps=50)
    with pytest.warns(InputWarning, match="read as mm"), pytest.warns(InputWarning, match="towards z"):
        assert_is_the_sample(read_points(tmp_path / "a.npz"))
    assert_is_the_sample(read_points(tmp_path / "a.npz", up="z", unit="mm"))


def test_a_cropped_trc_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.trc").write_text(trc().replace("\t3\t3", "\t1000000000\t3"))
    with pytest.warns(InputWarning, match="3 of the 1,000,000,000 frames"):
        assert_is_the_sample(read_points(tmp_path / "a.trc"))


LEG_HEIGHTS = [1.5, 0.95, 0.5, 0.08]
STANDING = np.array([[[0.1, height, 2.0] for height in LEG_HEIGHTS]])


@pytest.mark.parametrize("names", ["CV7 L_IAS L_FLE L_FAL", "C7_study L.ASIS Knee_Lateral_Left LLMAL"])
@pytest.mark.parametrize(("unit", "metres", "stated"), [("in", 0.0254, {}), ("mm", 0.001, {"unit": "m"})])
def test_any_known_labels_give_the_unit_and_the_vertical(names, unit, metres, stated, tmp_path):
    np.savez(tmp_path / "a.npz", points=STANDING[..., [0, 2, 1]] * [1, 1, -1] / metres, names=names.split(), **stated)
    with pytest.warns(InputWarning, match=f"read as {unit}"), pytest.warns(InputWarning, match="towards -z"):
        np.testing.assert_allclose(read_points(tmp_path / "a.npz").positions, STANDING, atol=1e-5)


def test_someone_who_lies_on_the_floor_stays_there(tmp_path):
    lying = STANDING[..., [2, 0, 1]] + [0, 0, 1]
    np.savez(tmp_path / "a.npz", points=lying, names=["C7", "LASI", "LKNE", "LANK"])
    np.testing.assert_allclose(read_points(tmp_path / "a.npz").positions, lying, atol=1e-6)


@pytest.mark.parametrize("order", [(1, 2, 0), (2, 1, 0)])
@pytest.mark.parametrize("frames", [3, 40])
def test_arrays_may_have_time_last(order, frames, tmp_path):
    points = np.random.default_rng(0).random((frames, 22, 3))
    np.save(tmp_path / "a.npy", points.transpose(order)[None])
    read = read_points(tmp_path / "a.npy", layout="smpl22", fps=30, up="y", unit="m").positions
    ambiguous = (order, frames) == ((2, 1, 0), 3)  # which is also the shape of three frames with time first
    np.testing.assert_allclose(read, points.T if ambiguous else points, atol=1e-6)


def test_easymocap_folders_choose_a_person_and_keep_gaps(tmp_path):
    points = np.random.default_rng(0).random((4, 25, 4))
    points[1, 3, 3] = 0
    (tmp_path / "keypoints3d").mkdir()
    for frame, row in enumerate(points):
        people = [{"id": 4, "keypoints3d": row.tolist()}, {"id": 0, "keypoints3d": (row + 1).tolist()}]
        (tmp_path / "keypoints3d" / f"{frame + 8:06d}.json").write_text(json.dumps(people))
    with pytest.raises(InputError, match="subjects 4, 0"):
        read_points(tmp_path, fps=30)
    recording = read_points(tmp_path, fps=30, subject="4", up="y", unit="m")
    points[1, 3] = np.nan
    assert recording.names[:2] == ("nose", "neck")
    np.testing.assert_allclose(recording.positions, points[..., :3], atol=1e-6)


def test_caliscope_s_table_and_its_misordered_trc_agree(shared_data):
    table = read_points(shared_data / "joints" / "caliscope_holistic_long.csv", fps=30, up="x")
    wide = read_points(shared_data / "joints" / "caliscope_holistic.trc", up="x")
    for ours, theirs in [("nose", "nose"), ("left_index1", "left_index_finger_MCP"), ("right_knee", "right_knee")]:
        first, second = table.positions[150, table.names.index(ours)], wide.positions[150, wide.names.index(theirs)]
        np.testing.assert_allclose(first, second, atol=1e-5)


def test_a_motion_file_gives_its_joints_even_lying_down(body, tmp_path):
    motion = swaying(body)
    motion.poses[:, 0] = [np.pi / 2, 0, 0]
    write_motion(motion, body, tmp_path / "a.npz")
    recording = read_points(tmp_path / "a.npz")
    assert recording.names == body.joint_names
    np.testing.assert_allclose(recording.positions, body.play(motion).joints, atol=1e-5)


def test_a_bare_array_needs_a_layout(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random((25, 3)))
    with pytest.raises(InputError, match="--layout body25 or body25b"):
        read_points(tmp_path / "a.npy")
    assert read_points(tmp_path / "a.npy", layout="body25", up="y").names[:2] == ("nose", "neck")


def test_rows_missing_from_a_table_are_gaps_in_time(tmp_path):
    (tmp_path / "a.csv").write_text("frame,a_x,a_y,a_z\n" + "\n".join(f"{n},{n},0,0" for n in (0, 1, 3, 4, 40)))
    along = read_points(tmp_path / "a.csv", fps=30, unit="m").positions[:, 0, 0]
    assert along[[0, 1, 2, 3, 4, 40]].tolist() == pytest.approx([0, 1, 2, 3, 4, 40])
    assert np.isnan(along[5:40]).all()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", wide().replace("head_z", "other"), "no z column for 'head'"),
        ("a.csv", wide().replace("index", "HEAD_X"), "twice"),
        ("a.csv", wide(10 * POINTS), "--unit"),
        ("a.csv", wide(np.nan * POINTS), "no point with three coordinates"),
        ("a.csv", tall() + "\n0.04,head,0,0,0,1", "'head' a second time"),
        ("a.csv", tall().replace("Joint", "other"), "which point"),
        ("a.csv", nexus().replace("Trajectories", "Joints"), "no Trajectories section"),
        ("a.csv", motive().replace(",Marker", ",Bone"), "no markers"),
        ("a.csv", "sync_index,point_id,x_coord,y_coord,z_coord\n0,3,0,1,0", "--layout"),
        ("a.trc", wide(), "not a TRC file"),
        ("a.json", '{"points": [[[1, 2]]]}', "no array of 3D points"),
        ("a.json", '{"points": [[[1, 2, 3]]], "names": ["a", "b"]}', "2 names for 1 points"),
        ("a.json", '{"points": [[[1, 2, 3]]], "names": ["a"], "unit": "cubit"}', "cubit"),
        ("a.c3d", wide() * 10, "not a C3D file"),
        ("a.xlsx", "", "not a file of points"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_files_are_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / name)


def test_c3d_loses_its_prefixes_angles_and_empty_markers(tmp_path):
    points = np.concatenate([Z_UP_MM, np.ones((3, 1, 3)), np.zeros((3, 1, 3))], axis=1)
    labels = [f"A:{name}" for name in (*NAMES, "LKneeAngles", "unused")]
    assert_is_the_sample(read_points(write_c3d(tmp_path / "wälk 1.c3d", labels, points, ["A:LKneeAngles"])))


def test_c3d_with_two_people_asks_which(tmp_path):
    labels = [f"{subject}:{name}" for subject in "AB" for name in NAMES]
    path = write_c3d(tmp_path / "a.c3d", labels, np.concatenate([Z_UP_MM + 500, Z_UP_MM], axis=1))
    with pytest.raises(InputError, match=r"several subjects: A, B\. Choose one with --subject"):
        read_points(path)
    assert_is_the_sample(read_points(path, subject="B"))


def test_c3d_that_claims_more_than_it_holds(tmp_path):
    data = bytearray(write_c3d(tmp_path / "a.c3d", NAMES).read_bytes())
    struct.pack_into("<H", data, 8, 60_000)
    (tmp_path / "a.c3d").write_bytes(data)
    with pytest.raises(InputError, match="too short for the 60,000 frames"):
        read_points(tmp_path / "a.c3d")


def test_c3d_with_a_damaged_parameter(tmp_path):
    data = bytearray(write_c3d(tmp_path / "a.c3d", NAMES).read_bytes())
    data[data.index(b"SCALE") + 8] = 143
    (tmp_path / "a.c3d").write_bytes(data)
    with pytest.raises(InputError, match="damaged parameter section"):
        read_points(tmp_path / "a.c3d")


@pytest.mark.parametrize(
    ("name", "shape", "fps", "marker", "height"),
    [
        ("cmu_05_13", (1095, 330, 3), 120, "LFHD", 1.59),
        ("vicon_static", (275, 115, 3), 100, "LFHD", 1.73),
        ("optitrack_walking", (3361, 12, 3), 160, "Leg_Marker1", 0.38),
    ],
)
def test_real_c3d_files(name, shape, fps, marker, height, shared_data):
    recording = read_points(shared_data / "c3d" / f"{name}.c3d")
    assert (recording.positions.shape, recording.fps) == (shape, fps)
    assert np.nanmedian(recording.positions[:, recording.names.index(marker), 1]) == pytest.approx(height, abs=0.01)
    assert np.isnan(recording.positions).any() == (name == "optitrack_walking")


def test_real_mediapipe_landmarks_are_turned_upright(shared_data):
    with pytest.warns(InputWarning, match="towards -y"):
        recording = read_points(shared_data / "keypoints" / "blazepose_squats_world.json", layout="mediapipe33", fps=5)
    nose, shoulder = (recording.positions[0, recording.names.index(name)] for name in ("nose", "left_shoulder"))
    assert min(nose[1], nose[2], shoulder[0]) > 0.05
