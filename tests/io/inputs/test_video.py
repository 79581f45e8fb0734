from fractions import Fraction

import numpy as np
import pytest
from PIL import Image
from videos import CORNER, difference, record

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io import open_sequence
from ec3r_jax.io.inputs import images


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [
        ("a.mp4", "libx264", "yuv420p"),
        ("clip: é.MOV", "libx265", "yuv420p10le"),
        ("a.mkv", "libx264", "yuv420p"),
    ],
)
def test_frames_keep_their_colours_and_uneven_times(tmp_path, name, codec, pixels):
    times = [0, 40, 120, 160, 400]
    sequence = open_sequence(record(tmp_path / name, [CORNER] * 5, times, codec, pixels))
    assert [round(1000 * capture.time) for capture in sequence] == times
    assert max(difference(capture, CORNER) for capture in sequence) < 3
    assert (sequence.kind, sequence.warnings) == ("video", [])


@pytest.mark.parametrize("degrees", [90, 180, -90])
def test_the_rotation_tag_is_applied(tmp_path, degrees):
    path = record(
        tmp_path / "a.mp4", [CORNER] * 2, prepare=lambda s: s.set_display_rotation(degrees)
    )
    assert difference(next(iter(open_sequence(path))), np.rot90(CORNER, degrees // 90)) < 3


def test_pixels_are_made_square(tmp_path):
    def widen(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    path = record(tmp_path / "a.mp4", [CORNER] * 2, prepare=widen)
    assert next(iter(open_sequence(path))).image.shape == (64, 128, 3)


def test_slicing(tmp_path):
    sequence = open_sequence(record(tmp_path / "a.mp4", [CORNER] * 9), start=1, stop=8, stride=3)
    assert sequence.count == 3
    assert [capture.time for capture in sequence] == pytest.approx([0.04, 0.16, 0.28])


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_truncated_file_gives_what_decodes_and_says_so(tmp_path, name):
    noise = np.random.default_rng(0).integers(255, size=(40, 64, 96, 3), dtype=np.uint8)
    path = record(tmp_path / name, noise)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    sequence = open_sequence(path)
    assert 10 < len(list(sequence)) < 30
    (warning,) = sequence.warnings
    assert "cut short" in warning


@pytest.mark.parametrize(
    ("name", "data"), [("a.mp4", b""), ("a.mp4", b"x" * 999), ("a.txt", b"1 2\n" * 999)]
)
def test_what_is_no_video_is_refused(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(Ec3rError, match=r"is not a video|holds no video"):
        open_sequence(tmp_path / name)


def test_one_frame_is_too_few(tmp_path):
    with pytest.raises(Ec3rError, match="only one usable frame"):
        open_sequence(record(tmp_path / "a.mp4", [CORNER]))


def test_portrait_4k(tmp_path):
    def quick(stream):
        stream.options = {"preset": "ultrafast"}
        stream.set_display_rotation(-90)

    frame = np.zeros((2160, 3840, 3), np.uint8)
    frame[:500, :500] = 200
    capture = next(iter(open_sequence(record(tmp_path / "a.mov", [frame] * 2, prepare=quick))))
    assert capture.image.shape == (3840, 2160, 3)
    assert capture.image[0, -1, 0] > 190 and capture.image[0, 0, 0] < 10


def test_a_file_that_has_lost_its_index_says_so(tmp_path):
    path = record(tmp_path / "a.mov", [CORNER] * 2)
    path.write_bytes(path.read_bytes().partition(b"moov")[0][:-20])
    with pytest.raises(Ec3rError, match=r"cut short .* index"):
        open_sequence(path)


def test_oversized_frames_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "MAX_PIXELS", 6000)
    with pytest.raises(Ec3rError, match="megapixels, the limit"):
        open_sequence(record(tmp_path / "a.mp4", [CORNER] * 2))


def test_masks_go_by_the_number_before_slicing(tmp_path):
    path = record(tmp_path / "a.mkv", [CORNER] * 5)
    for name in ("cam1_0002.png", "cam1_0007.png"):
        Image.new("L", (96, 64)).save(tmp_path / name)
    sequence = open_sequence(path, stride=2, masks=tmp_path)
    assert [capture.mask is None for capture in sequence] == [True, False, True]
    assert "frames count from 0" in sequence.warnings[0]
    with pytest.raises(Ec3rError, match="no mask in"):
        list(open_sequence(path, start=3, masks=tmp_path))
