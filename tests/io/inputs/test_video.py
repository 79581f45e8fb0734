from fractions import Fraction

import av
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
        stream.codec_context.options = {"preset": "ultrafast"}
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


@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
def test_a_display_matrix_may_mirror(tmp_path, degrees):
    path = record(
        tmp_path / "a.mp4", [CORNER] * 2, prepare=lambda s: s.set_display_rotation(degrees, True)
    )
    assert difference(next(iter(open_sequence(path))), np.rot90(CORNER, degrees // 90)[:, ::-1]) < 3


def test_an_end_that_an_edit_list_trims_is_no_damage(tmp_path):
    def short_groups(stream):
        stream.codec_context.options = {"g": "5"}

    path = record(tmp_path / "a.mp4", [CORNER] * 50, prepare=short_groups)
    data = path.read_bytes()
    at = data.index(b"elst") + 12
    path.write_bytes(data[:at] + (800).to_bytes(4) + data[at + 4 :])  # In milliseconds.
    sequence = open_sequence(path)
    assert len(list(sequence)) == 20 and sequence.warnings == [] and sequence.count < 30


def test_interlaced_video_shows_one_moment(tmp_path):
    def bar(x):
        image = np.zeros_like(CORNER)
        image[:, x : x + 16] = 200
        return image

    def interlaced(stream):
        stream.codec_context.options = {"x264-params": "bff=1", "crf": "5"}

    odd = (np.arange(64) % 2 == 1)[:, None, None]
    woven = [np.where(odd, bar(16 * i), bar(16 * i + 8)) for i in range(5)]  # Odd rows first.
    captures = list(open_sequence(record(tmp_path / "a.mkv", woven, prepare=interlaced)))
    assert [capture.time for capture in captures] == pytest.approx(0.04 * np.arange(5))
    assert max(difference(capture, bar(16 * i)) for i, capture in enumerate(captures)) < 3


def flat_colour(path, luma, blue, red, matrix, transfer=2, primaries=2):
    """The RGB that is read from 10-bit HEVC of these signals, whose full scale is 1."""
    tags = {"colorspace": matrix, "color_trc": transfer, "color_primaries": primaries}
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx265", 25, {"x265-params": "log-level=none:lossless=1"})
        encoder = stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = 64, 64, "yuv420p10le"
        frame = av.VideoFrame(64, 64, "yuv420p10le")
        codes = 64 + 876 * luma, 512 + 896 * blue, 512 + 896 * red
        for plane, code in zip(frame.planes, codes, strict=True):
            plane.update(np.full(plane.buffer_size // 2, round(code), "<u2"))
        for name, value in tags.items():
            setattr(stream.codec_context, name, value), setattr(frame, name, value)
        for frame.pts in range(4):
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return next(iter(open_sequence(path))).image[32, 32].tolist()


@pytest.mark.parametrize(
    ("transfer", "signal", "grey"),
    # By ITU-R BT.2408: an 18% grey card is at 26 nits, and paper at 203. 100 is sRGB for 26 / 203.
    [
        (16, 0.38, 100),
        (18, 0.38, 100),
        (16, 0.58, 225),
        (18, 0.75, 225),
        (16, 0.75, 249),
        (18, 0, 0),
    ],
)
def test_hdr_greys_are_tone_mapped(tmp_path, transfer, signal, grey):
    found = flat_colour(tmp_path / "a.mov", signal, 0, 0, 9, transfer, 9)
    assert found == pytest.approx([grey] * 3, abs=2)


def test_hdr_colours_keep_their_saturation(tmp_path):
    """sRGB's (160, 40, 40) in BT.2020 is 46.4, 8.9 and 5.4 nits."""
    power = (np.array([46.4, 8.9, 5.4]) / 1e4) ** 0.1593
    red, _, blue = signal = ((0.8359 + 18.8516 * power) / (1 + 18.6875 * power)) ** 78.8438
    luma = signal @ [0.2627, 0.678, 0.0593]
    chroma = (blue - luma) / 1.8814, (red - luma) / 1.4746
    found = flat_colour(tmp_path / "a.mp4", luma, *chroma, 9, 16, 9)
    assert found == pytest.approx([160, 40, 40], abs=3)


def test_the_matrices_that_ffmpeg_cannot_undo(tmp_path):
    red, green, blue = wanted = np.array([0.8, 0.4, 0.2])
    path, luma = tmp_path / "a.mkv", green / 2 + (red + blue) / 4
    ycgco = flat_colour(path, luma, green - luma, (red - blue) / 2, 8)
    luma = (
        1.099 * (((wanted + 0.099) / 1.099) ** (1 / 0.45) @ [0.2627, 0.678, 0.0593]) ** 0.45 - 0.099
    )
    constant = flat_colour(path, luma, (blue - luma) / 1.9404, (red - luma) / 0.9936, 10)
    np.testing.assert_allclose([ycgco, constant], [255 * wanted] * 2, atol=2)
    with pytest.raises(Ec3rError, match=r"colour matrix 14.*convert it"):
        flat_colour(path, 0.5, 0, 0, 14)


def test_dolby_vision_needs_a_base_layer(tmp_path):
    path = tmp_path / "a.mp4"
    for transfer in 18, 2:
        flat_colour(path, 0.75, 0, 0, 9, transfer)
        path.write_bytes(path.read_bytes().replace(b"hev1", b"dvhe"))
        if transfer == 18:
            assert next(iter(open_sequence(path))).image.min() > 220
    with pytest.raises(Ec3rError, match="Dolby Vision without"):
        open_sequence(path)
