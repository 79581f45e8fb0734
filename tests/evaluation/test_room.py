import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from ec3r_jax.evaluation.room import WALLS, loop_path, render


def test_depth_is_exact():
    image, depth = render(np.eye(4), 100, 161, 121)
    assert (image.shape, image.dtype) == ((121, 161, 3), np.uint8)
    np.testing.assert_allclose(depth[50:70, 70:90], WALLS[1][2], rtol=1e-5)


def test_images_agree_through_their_depth_and_poses():
    first, second = loop_path(40)[7:9]
    (image, depth), (other, _) = (render(pose, 250, 320, 240) for pose in (first, second))
    v, u = np.indices(depth.shape)
    points = (
        np.stack([(u - 159.5) / 250, (v - 119.5) / 250, np.ones_like(u)], -1) * depth[..., None]
    )
    relative = np.linalg.inv(second) @ first
    points = points @ relative[:3, :3].T + relative[:3, 3]
    pixels = 250 * points[..., :2] / points[..., 2:] + (159.5, 119.5)

    def mismatch(shift):
        warped = cv2.remap(other, np.float32(pixels + shift), None, cv2.INTER_CUBIC)
        return np.median(np.abs(warped.astype(float) - image).mean(-1)[20:-20, 80:-20])

    assert mismatch(0) < min(2, mismatch(0.2), mismatch(-0.2))


def test_every_view_on_the_path_is_full_and_has_corners():
    for pose in loop_path(12):
        image, depth = render(pose, 250, 320, 240)
        assert depth.min() > 0.5
        assert len(cv2.goodFeaturesToTrack(image[..., 1], 0, 0.02, 6)) > 300


def test_the_path_closes_smoothly_and_moves_on_every_axis():
    poses = loop_path(100)
    steps = np.linalg.inv(poses) @ np.roll(poses, -1, 0)
    turns = Rotation.from_matrix(steps[:, :3, :3]).as_rotvec(degrees=True)
    assert np.linalg.norm(steps[:, :3, 3], axis=1).max() < 0.1
    assert np.linalg.norm(turns, axis=1).max() < 6
    assert np.abs(turns).max(0).min() > 0.5
    assert np.ptp(poses[:, :3, 3], axis=0).min() > 0.3
