import struct

import cv2
import numpy as np
import pytest
from PIL import Image

from lightning_fit.common.errors import InputError
from lightning_fit.formats.flow import read_flow
from lightning_fit.formats.masks import read_mask

PERSON = np.arange(12).reshape(3, 4) % 3 == 0


def test_flow_is_read_as_opencv_writes_it(tmp_path):
    flow = np.random.default_rng(0).normal(size=(3, 5, 2)).astype(np.float32)
    flow[1, 2, 0] = 1e10
    cv2.writeOpticalFlow(str(tmp_path / "a.flo"), flow)
    flow[1, 2] = np.nan
    np.testing.assert_array_equal(read_flow(tmp_path / "a.flo"), flow)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a .flo"),
        (b"\x89PNG" + bytes(40), "not a .flo"),
        (b"PIEH" + struct.pack("<ii", 10**9, 10**9), "does not match"),
        (b"PIEH" + struct.pack("<ii", -1, -1) + bytes(8), "does not match"),
    ],
)
def test_damaged_flow_is_refused(tmp_path, content, cause):
    (tmp_path / "a.flo").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_flow(tmp_path / "a.flo")


def pixels(inside, outside, dtype=np.uint8):
    return Image.fromarray(np.array([outside, inside], dtype)[PERSON.astype(int)])


@pytest.mark.parametrize(
    "picture",
    [
        pixels(1, 0, bool),
        pixels(1, 0),
        pixels(240, 9),
        pixels(65535, 300, np.uint16),
        Image.fromarray((PERSON * np.arange(1, 13).reshape(3, 4)).astype(np.uint8)),
        pixels((100, 0, 0), (0, 0, 0)),
        pixels((100, 0, 0), (0, 0, 0)).convert("P"),
        pixels((0, 0, 0, 255), (255, 255, 255, 0)),
        pixels((255, 255, 255, 255), (0, 0, 0, 255)),
    ],
)
def test_masks_as_tools_save_them(tmp_path, picture):
    picture.save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_mask(tmp_path / "a.png"), PERSON)


def test_a_damaged_mask_is_refused(tmp_path):
    (tmp_path / "a.png").write_text("not a picture")
    with pytest.raises(InputError, match="cannot be read as a mask"):
        read_mask(tmp_path / "a.png")
