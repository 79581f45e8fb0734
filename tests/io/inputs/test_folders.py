import numpy as np
import pytest
from PIL import Image

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io import open_sequence
from ec3r_jax.io.inputs import images


def save(path, value, shape=(6, 8, 3), dtype=np.uint8):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full(shape, value, dtype)).save(path)


def save_depth(path, value):
    save(path, value, (6, 8), np.uint16)


def contents(sequence):
    return [(round(capture.time, 6), int(capture.image[0, 0, 0])) for capture in sequence]


def test_a_folder_is_read_in_natural_order_without_strays(tmp_path):
    folder = tmp_path / "mes vidéos"
    for name, value in (("frame 10.png", 3), ("Frame 2.PNG", 2), ("frame 1.bmp", 1), (".x.png", 9)):
        save(folder / name, value)
    for stray in ("notes.txt", "source.mcap"):
        (folder / stray).write_text("hello")
    sequence = open_sequence(folder, fps=10)
    assert (sequence.kind, sequence.count) == ("folder", 3)
    assert contents(sequence) == contents(sequence) == [(0, 1), (0.1, 2), (0.2, 3)]
    assert sequence.warnings == []


def test_names_that_are_times_sort_as_numbers(tmp_path):
    for value, name in enumerate(("1.25", "1.5", "10.0")):
        save(tmp_path / f"{name}.png", value)
    assert contents(open_sequence(tmp_path, fps=1)) == [(0, 0), (1, 1), (2, 2)]


def test_slicing_keeps_the_times(tmp_path):
    for i in range(9):
        save(tmp_path / f"{i}.png", i)
    sequence = open_sequence(tmp_path, fps=1, start=1, stop=8, stride=3)
    assert (sequence.count, contents(sequence)) == (3, [(1, 1), (4, 4), (7, 7)])


def test_grey_alpha_and_16_bits_become_rgb(tmp_path):
    save(tmp_path / "0.png", 100, (6, 8))
    save(tmp_path / "1.png", 100, (6, 8, 4))
    save(tmp_path / "2.png", 100 * 257, (6, 8), np.uint16)
    frames = np.array([capture.image for capture in open_sequence(tmp_path)])
    np.testing.assert_array_equal(frames, np.full((3, 6, 8, 3), 100, np.uint8), strict=True)


def test_exif_orientation_is_applied(tmp_path):
    upright = np.random.default_rng(0).integers(255, size=(8, 6, 3), dtype=np.uint8)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(upright).save(tmp_path / "0.png")
    Image.fromarray(np.rot90(upright)).save(tmp_path / "1.png", exif=exif)
    np.testing.assert_array_equal([c.image for c in open_sequence(tmp_path)], [upright] * 2)


def test_damaged_and_odd_sized_images_are_skipped_and_reported(tmp_path):
    for i in range(5):
        save(tmp_path / f"{i}.png", i, (60, 80, 3) if i else (30, 30, 3))
    (tmp_path / "2.png").write_bytes((tmp_path / "2.png").read_bytes()[:70])
    sequence = open_sequence(tmp_path, fps=1)
    assert contents(sequence) == [(1, 1), (3, 3), (4, 4)]
    odd, damaged = sequence.warnings
    assert "0.png is 30x30, but the others are 80x60" in odd
    assert "2.png is damaged" in damaged


def test_tum_gives_depth_to_the_nearest_frame_and_only_when_asked(tmp_path):
    for i in range(3):
        save(tmp_path / f"rgb/a {i}.png", i)
    save_depth(tmp_path / "depth/d.png", 10000)
    listing = "time,file\r\n5.03,rgb\\a 1.png\r\n5.0,rgb/a 0.png\r\n5.06,rgb/a 2.png\r\n"
    (tmp_path / "rgb.txt").write_text(listing, encoding="utf-16")
    (tmp_path / "depth.txt").write_text("5.018 depth/d.png\n")
    sequence = open_sequence(tmp_path, depth=True)
    assert (sequence.kind, contents(sequence)) == ("tum", [(5.0, 0), (5.03, 1), (5.06, 2)])
    assert [c.depth if c.depth is None else c.depth.max() for c in sequence] == [None, 2, None]
    (tmp_path / "depth.txt").write_text("1 broken")
    assert [capture.depth for capture in open_sequence(tmp_path)] == [None] * 3


def test_a_list_with_rounded_times_is_refused(tmp_path):
    (tmp_path / "rgb.txt").write_text("1.305E+09 a.png\n1.305E+09 b.png\n")
    with pytest.raises(Ec3rError, match="the same time"):
        open_sequence(tmp_path)


def test_seven_scenes_depth_is_fitted_to_the_colour_camera(tmp_path):
    for i in (0, 6):
        save(tmp_path / f"frame-{i:06}.color.png", i, (48, 64, 3))
    save(tmp_path / "frame-000000.depth.png", 1500, (48, 64), np.uint16)
    save(tmp_path / "frame-000006.depth.png", 65535, (48, 64), np.uint16)
    sequence = open_sequence(tmp_path, depth=True)
    assert (sequence.kind, contents(sequence)) == ("7-scenes", [(0, 0), (0.2, 6)])
    first, second = sequence
    assert (first.depth[24] == 1.5).sum() == pytest.approx(64 * 525 / 585, abs=1)
    assert not second.depth.any()


def test_replica(tmp_path):
    for i in (0, 3):
        save(tmp_path / f"results/frame{i:06}.png", i)
        save_depth(tmp_path / f"results/depth{i:06}.png", 13107)
    sequence = open_sequence(tmp_path, depth=True)
    assert (sequence.kind, contents(sequence)) == ("replica", [(0, 0), (0.1, 3)])
    assert [capture.depth.max() for capture in sequence] == [2, 2]


@pytest.mark.parametrize("given", ["", "mav0", "mav0/cam0"])
def test_euroc(tmp_path, given):
    for i in (1, 2):
        save(tmp_path / f"mav0/cam0/data/{i}.png", i)
    listing = "#timestamp [ns],filename\n1403715285262142976,1.png\n1403715285312143104,2.png\n"
    (tmp_path / "mav0/cam0/data.csv").write_text(listing)
    sequence = open_sequence(tmp_path / given)
    assert sequence.kind == "euroc"
    assert contents(sequence) == [(1403715285.262143, 1), (1403715285.312143, 2)]


def test_kitti_pairs_times_by_number(tmp_path):
    for i in (0, 2):
        save(tmp_path / f"image_0/{i:06}.png", i)
    (tmp_path / "times.txt").write_text("0.0e+00\n1.0e-01\n2.5e-01\n")
    sequence = open_sequence(tmp_path)
    assert (sequence.kind, contents(sequence)) == ("kitti", [(0, 0), (0.25, 2)])
    (tmp_path / "times.txt").write_text("0\n0.1\n")
    with pytest.raises(Ec3rError, match="has 2 rows, too few"):
        open_sequence(tmp_path)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("absent", {}, "does not exist"),
        ("empty", {}, "holds no images"),
        ("", {}, "try a folder inside it"),
        ("one", {}, "only one usable frame"),
        ("one/0.png", {}, "is a single image"),
        ("two", {"start": 5}, "no usable frames within start, stop and stride"),
        ("two", {"depth": True}, "found no depth"),
        ("two", {"topic": "/image"}, "is not a ROS bag"),
        ("two", {"calibration": "absent.yaml"}, "absent.yaml is missing"),
        ("phone", {}, "convert files such as a.DNG"),
        ("two", {"stride": 0}, "stride must be at least 1"),
        ("two", {"start": 3, "stop": 2}, "less than stop"),
        ("two", {"fps": float("nan")}, "fps must be a positive number"),
    ],
)
def test_unusable_input_gets_one_clear_error(tmp_path, name, options, message):
    for folder in ("empty", "phone"):
        (tmp_path / folder).mkdir()
    (tmp_path / "phone/a.DNG").touch()
    for path in ("one/0.png", "two/0.png", "two/1.png"):
        save(tmp_path / path, 0)
    with pytest.raises(Ec3rError, match=message):
        open_sequence(tmp_path / name, **options)


@pytest.mark.parametrize(("name", "mebibytes"), [("0.png", 1024), ("rgb.txt", 1024), ("lens", 8)])
def test_oversized_files_are_refused(tmp_path, name, mebibytes):
    for i in range(2):
        save(tmp_path / f"{i}.png", 0)
    with (tmp_path / name).open("ab") as file:
        file.truncate(mebibytes * 2**20 + 1)
    with pytest.raises(Ec3rError, match=f"larger than {mebibytes} MiB"):
        open_sequence(tmp_path, calibration=tmp_path / "lens")


def test_oversized_images_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "MAX_PIXELS", 10)
    for i in range(2):
        save(tmp_path / f"{i}.png", 0)
    with pytest.raises(Ec3rError, match="megapixels, the limit"):
        open_sequence(tmp_path)


@pytest.mark.parametrize(
    ("name", "kind", "count", "second_time"),
    [
        ("tum_fr1_xyz", "tum", 798, 1305031102.211214),
        ("7scenes_redkitchen/seq-01", "7-scenes", 500, 2 / 30),
        ("tsukuba/images", "folder", 150, 1 / 30),
        ("kitti/sequences/06", "kitti", 51, 0.1),
        ("euroc_v1_01_part", "euroc", 90, 1403715285.312143),
        ("videos/apple.mp4", "video", 50, 0.1),
    ],
)
def test_real_sequences(shared, name, kind, count, second_time):
    sequence = open_sequence(shared / "data" / name)
    captures = iter(sequence)
    next(captures)
    assert (sequence.kind, sequence.count) == (kind, count)
    assert next(captures).time == pytest.approx(second_time, rel=0, abs=1e-6)
