import cv2
import numpy as np
import pytest

from ec3r_jax.evaluation.room import loop_path, render
from ec3r_jax.features import invariant, patches
from ec3r_jax.features.binary import mutual_nearest
from ec3r_jax.features.classic import Classic
from ec3r_jax.features.places import hashed_place


def view(index):
    return render(loop_path(100)[index], 360.0, 480, 360)[0]


@pytest.fixture(scope="module")
def first():
    return view(0), *Classic().follow(None, view(0))


def turned(image, degrees, zoom, shift):
    affine = cv2.getRotationMatrix2D((240, 180), degrees, zoom) + np.c_[np.zeros((2, 2)), shift]
    return cv2.warpAffine(image, affine, (480, 360), flags=cv2.INTER_CUBIC), affine


@pytest.mark.parametrize(
    ("motion", "limit"),
    [((0, 1, (3.3, -1.7)), 0.3), ((25, 1.1, (90, 20)), 1.0)],
    ids=["step", "jolt"],
)
def test_corners_are_followed_and_the_memory_is_left_alone(first, motion, limit):
    image, memory, before = first
    moved, affine = turned(image, *motion)
    pixels = memory.frame.pixels.copy()
    after = Classic().follow(memory, moved)[1]
    same = (after.track == before.track) & (after.track >= 0)
    error = before.pixels[same] @ affine[:, :2].T + affine[:, 2] - after.pixels[same]
    assert same.sum() > 0.4 * np.sum(before.track >= 0)
    assert np.quantile(np.linalg.norm(error, axis=1), 0.9) < limit
    np.testing.assert_array_equal(memory.frame.pixels, pixels)


def test_patches_align_through_a_warp_and_a_change_of_exposure(first):
    image, _, frame = first
    pixels = frame.pixels[np.linalg.norm(frame.pixels - [240, 180], axis=1) < 110]
    moved, affine = turned(np.uint8(0.6 * image + 20), 40, 1.3, (0, 0))
    truth, warp = (
        pixels @ affine[:, :2].T + affine[:, 2],
        np.tile(affine[:, :2], (len(pixels), 1, 1)),
    )
    wanted = patches.templates(patches.levels(image), pixels)
    found = patches.align(wanted, patches.levels(moved), truth + np.array([2.5, -2]), warp)
    assert np.median(np.linalg.norm(found.pixels - truth, axis=1)) < 0.15
    elsewhere = patches.align(wanted, patches.levels(view(50)), truth, warp)
    assert np.median(found.correlation) > 0.95 > 0.8 > np.median(elsewhere.correlation)


def test_a_place_is_most_like_its_neighbour():
    def place(index):
        frame = Classic().follow(None, view(index))[1]
        return hashed_place(Classic().describe(view(index), frame.pixels)[frame.track >= 0])

    assert np.argmax([place(0) @ place(index) for index in (25, 50, 98, 75)]) == 2


def test_more_invariant_keypoints_only_add_to_the_fewer(first):
    few, many = (invariant.detect(first[0], count=count) for count in (200, 500))
    assert len(few.pixels) == 200 < len(many.pixels)
    for ours, theirs in zip(few, many, strict=True):
        np.testing.assert_array_equal(ours, theirs[:200])


def test_binary_codes_match_their_mutual_nearest_once():
    ours = np.random.default_rng(0).integers(0, 256, (150, 32), np.uint8)
    theirs = ours[30:][::-1] ^ 3
    ours[71] = ours[70]
    pairs = dict(mutual_nearest(ours, theirs).T.tolist())
    assert pairs == {row: 149 - row for row in range(30, 150) if row != 71}
    assert mutual_nearest(ours[:0], theirs).shape == (2, 0)
