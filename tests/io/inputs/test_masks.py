import numpy as np
import pytest
from PIL import Image

from ec3r_jax import Ec3rError, open_sequence


def save_mask(path, hidden, white=255, dtype=np.uint8, shape=(12, 16)):
    path.parent.mkdir(exist_ok=True)
    pixels = np.full(shape, white, dtype)
    pixels[:, :hidden] = 0
    Image.fromarray(pixels).save(path)
    return path


def hidden(sequence):
    return [None if c.mask is None else int((~c.mask[0]).sum()) for c in sequence]


@pytest.fixture
def frames(tmp_path):
    (tmp_path / "frames").mkdir()
    for name in ("a.jpg", "b.png", "c.JPG", "d.png", "e.png"):
        Image.new("L", (32, 24)).save(tmp_path / "frames" / name)
    return tmp_path / "frames"


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("m.png", {"white": 1}),
        ("m.png", {"white": 1, "dtype": bool}),
        ("m.png", {"white": 1, "dtype": np.uint16}),
        ("m.png", {"white": (0, 0, 9), "shape": (12, 16, 3)}),
        ("m.jpg", {}),
    ],
)
def test_one_mask_hides_its_black_in_every_frame(tmp_path, frames, name, form):
    assert hidden(open_sequence(frames, masks=save_mask(tmp_path / name, 5, **form))) == [5] * 5


def test_masks_are_matched_by_name_and_gaps_are_reported(tmp_path, frames):
    for count, name in enumerate(("a.png", "b.png.png", "c.jpg.png"), 1):
        save_mask(tmp_path / "masks" / name, count)
    (tmp_path / "masks/e.png").write_text("broken")
    sequence = open_sequence(frames, masks=tmp_path / "masks")
    assert hidden(sequence) == hidden(sequence) == [1, 2, 3, None, None]
    damaged, missing = sequence.warnings
    assert "e.png is damaged" in damaged
    assert "no mask for 1 of 5 frames" in missing and "d.png" in missing


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("masks", "no mask in .* matches a frame"),
        ("absent.png", "is missing"),
        ("masks/black.png", "all black"),
        ("masks/turned.png", "is 12x16, another shape"),
    ],
)
def test_unusable_masks_are_refused_at_once(tmp_path, frames, given, message):
    save_mask(tmp_path / "masks/black.png", 16)
    save_mask(tmp_path / "masks/turned.png", 1, shape=(16, 12))
    with pytest.raises(Ec3rError, match=message):
        open_sequence(frames, masks=tmp_path / given)
