from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
from PIL import Image

from lightning_fit.common.errors import InputError
from lightning_fit.formats.video import open_video, write_video


def picture(number):
    """Grey that tells the frame's number, with a red top left corner."""
    image = np.full((32, 48, 3), 20 + 15 * number, np.uint8)
    image[:12, :12] = (255, 0, 0)
    return image


def number_of(image):
    return round((np.median(image) - 20) / 15)


def write(path, milliseconds, degrees=0, mirrored=False):
    with av.open(str(path), "w") as video:
        stream = video.add_stream("libx264", 25, width=48, height=32, time_base=Fraction(1, 1000))
        stream.codec_context.time_base = Fraction(1, 1000)
        if degrees or mirrored:
            stream.set_display_rotation(degrees, hflip=mirrored)
        for number, stamp in enumerate(milliseconds):
            frame = av.VideoFrame.from_ndarray(picture(number), format="rgb24")
            frame.pts, frame.time_base = stamp, Fraction(1, 1000)
            video.mux(stream.encode(frame))
        video.mux(stream.encode())
    return path


def test_a_written_video_reads_back_whole_or_in_part(tmp_path):
    write_video(map(picture, range(10)), (48, 32), 30000 / 1001, tmp_path / "a é.mp4")
    video = open_video(tmp_path / "a é.mp4")
    assert (len(video), video.size, video.fps, video.variable_rate) == (10, (48, 32), 30000 / 1001, False)
    assert [number_of(frame.image) for frame in video] == list(range(10))
    some = list(video.frames([2, 2, 7], size=(24, 16)))
    assert [(number_of(frame.image), frame.image.shape) for frame in some] == [(n, (16, 24, 3)) for n in (2, 2, 7)]
    assert some[2].time == pytest.approx(7 * 1.001 / 30)
    assert open_video(video.path, fps=240).times[-1] == 9 / 240


@pytest.mark.parametrize("degrees", [90, 180, -90])
def test_rotation_tags_are_applied_as_opencv_applies_them(tmp_path, degrees):
    path = write(tmp_path / "phone.mov", [0, 40], degrees)
    video, expected = open_video(path), cv2.VideoCapture(str(path)).read()[1][..., ::-1]
    image = next(iter(video)).image
    assert video.size == expected.shape[1::-1] and image[2, 2, 0] < 100
    assert np.abs(image.astype(int) - expected).mean() < 4


def test_a_mirror_tag_is_applied(tmp_path):
    assert next(iter(open_video(write(tmp_path / "selfie.mp4", [0], mirrored=True)))).image[2, -2, 0] > 200


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_dropped_frames_show_in_the_times(tmp_path, suffix):
    video = open_video(write(tmp_path / f"uneven{suffix}", [0, 40, 80, 200, 240, 280]))
    assert video.variable_rate and video.fps == pytest.approx(25)
    assert video.times == pytest.approx([0, 0.04, 0.08, 0.2, 0.24, 0.28])
    assert [number_of(frame.image) for frame in video.frames(video.steady())] == [0, 1, 2, 2, 3, 3, 4, 5]


def test_a_folder_reads_in_natural_order_and_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    for number in (10, 2, 1):
        Image.fromarray(picture(number)).save(tmp_path / f"f{number}.JPG", exif=exif)
    (tmp_path / "._f1.jpg").write_bytes(b"resource fork")
    video = open_video(tmp_path)
    assert video.size == (32, 48) and [number_of(frame.image) for frame in video] == [1, 2, 10]
    Image.new("RGB", (8, 8)).save(tmp_path / "f11.png")
    with pytest.raises(InputError, match=r"f11\.png is 8 x 8"):
        list(open_video(tmp_path))


def test_what_is_no_video_is_named(tmp_path):
    for name, cause in (("", "holds no pictures"), ("gone.mp4", "does not exist")):
        with pytest.raises(InputError, match=cause):
            open_video(tmp_path / name)
    whole = write(tmp_path / "whole.mp4", [0, 40]).read_bytes()
    for name, content in (("cut.mp4", whole[:300]), ("empty.mp4", b""), ("bad.png", b"text")):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=f"{name} cannot be read"):
            open_video(tmp_path / name)
