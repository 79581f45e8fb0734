import numpy as np
import pytest

from ec3r_jax.errors import Ec3rError
from ec3r_jax.evaluation.ground_truth import read_ground_truth
from ec3r_jax.evaluation.trajectories import associate
from ec3r_jax.io.inputs.layouts import recognise


def test_euroc_poses_are_moved_from_the_body_to_the_camera(tmp_path):
    camera, state = tmp_path / "mav0/cam0", tmp_path / "mav0/state_groundtruth_estimate0"
    (camera / "data").mkdir(parents=True)
    state.mkdir()
    (camera / "data.csv").write_text("1,a.png")
    (camera / "sensor.yaml").write_text("T_BS:\n data: [1,0,0,0.1, 0,1,0,0,\n 0,0,1,0, 0,0,0,1]")
    (state / "data.csv").write_text("#t\n2000000000,1,2,3,0.70710678,0,0,0.70710678,9,9,9")
    times, (pose,) = read_ground_truth(tmp_path)
    assert times.tolist() == [2]
    np.testing.assert_allclose(pose[:3], [[0, -1, 0, 1], [1, 0, 0, 2.1], [0, 0, 1, 3]], atol=1e-7)


def test_kitti_poses_are_beside_the_sequences(tmp_path):
    folder = tmp_path / "sequences/04"
    (folder / "image_0").mkdir(parents=True)
    (folder / "times.txt").write_text("0.5")
    with pytest.raises(Ec3rError, match=r"no ground truth.*04\.txt"):
        read_ground_truth(folder)
    (tmp_path / "poses").mkdir()
    (tmp_path / "poses/04.txt").write_text("1 0 0 7 0 1 0 8 0 0 1 9")
    assert read_ground_truth(folder).world_from_camera[0, :, 3].tolist() == [7, 8, 9, 1]
    (tmp_path / "poses/04.txt").write_text("1 0 0 0 1 0 0 0 1 7 8 9")
    with pytest.raises(Ec3rError, match="not a rigid transform"):
        read_ground_truth(folder)


@pytest.mark.parametrize(
    "name",
    [
        "tum_fr1_xyz",
        "7scenes_redkitchen/seq-01",
        "tsukuba/images",
        "kitti/sequences/06",
        "euroc_v1_01_part",
    ],
)
def test_real_truth_shares_the_clock_of_its_frames(shared, name):
    folder = shared / "data" / name
    times = np.array([entry.time for entry in recognise(folder)[1]])
    assert len(associate(times, read_ground_truth(folder).times)[0]) > 0.99 * len(times)
