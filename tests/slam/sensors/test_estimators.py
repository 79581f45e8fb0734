"""Each sensor's mathematics, against a reference or a known truth."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ec3r_jax import Imu, RigCamera, Sensors, open_sequence
from ec3r_jax.evaluation import room, simulation
from ec3r_jax.evaluation.ground_truth import read_ground_truth
from ec3r_jax.evaluation.simulation import CAMERA
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.io.trajectory import Trajectory
from ec3r_jax.slam.frontend.rig import stereo
from ec3r_jax.slam.frontend.rig.cameras import build_rig
from ec3r_jax.slam.frontend.rig.ranging import Ranges, correspondences
from ec3r_jax.slam.sensors import ekf, inertial, preintegration, priors, rgbd

LENS = Camera.centred(CAMERA.fx, CAMERA.width, CAMERA.height)
GRID = np.mgrid[20:300:12, 20:220:12].reshape(2, -1).T.astype(np.float32)


def rigid(turn=(0, 0, 0), shift=(0, 0, 0)):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(turn).as_matrix(), shift
    return pose


def elsewhere(poses, scale):
    """In another frame and unit."""
    poses = rigid((2, -1, 0.5), (3, 4, 5)) @ poses
    poses[:, :3, 3] *= scale
    return poses


def render(pose):
    return room.render(pose, CAMERA.fx, CAMERA.width, CAMERA.height)


@pytest.fixture(scope="module")
def euroc(shared):
    path = shared / "data" / "euroc_v1_01_part"
    return next(iter(open_sequence(path, use=["imu"]))).sensors.imu, read_ground_truth(path)


def test_preintegration_agrees_with_gtsam(euroc, need):
    gtsam, imu = need("gtsam"), euroc[0]
    bias, other = np.array([[0, 0.02, 0.07, 0, 0.05, 0.1], [0.002, 0.021, 0.068, 0.05, 0, 0.15]])
    params = gtsam.PreintegrationParams.MakeSharedU(0.0)
    params.setGyroscopeCovariance(imu.gyroscope_noise_density**2 * np.eye(3))
    params.setAccelerometerCovariance(imu.accelerometer_noise_density**2 * np.eye(3))
    params.setIntegrationCovariance(np.zeros((3, 3)))
    biases = [gtsam.imuBias.ConstantBias(b[3:], b[:3]) for b in (bias, other)]
    theirs = gtsam.PreintegratedImuMeasurements(params, biases[0])
    start, stop = imu.times[400] + 0.001, imu.times[500] + 0.003
    for sample, dt in zip(*preintegration.samples_between(imu, start, stop), strict=True):
        theirs.integrateMeasurement(sample[3:], sample[:3], dt)
    ours = preintegration.preintegrate(imu, start, stop, bias)
    assert ours.seconds == pytest.approx(0.502, abs=1e-5)
    for changed, step in zip(biases, (np.zeros(9), ours.by_bias @ (other - bias)), strict=True):
        state = theirs.predict(gtsam.NavState(), changed)
        turn = ours.rotation @ Rotation.from_rotvec(step[:3]).as_matrix()
        np.testing.assert_allclose(turn, state.attitude().matrix(), atol=2e-5)
        np.testing.assert_allclose(ours.velocity + step[3:6], state.velocity(), atol=5e-5)
        np.testing.assert_allclose(ours.position + step[6:], state.position(), atol=2e-5)
    order = np.r_[0:3, 6:9, 3:6]  # GTSAM has position before velocity.
    theirs, ours = theirs.preintMeasCov()[order][:, order], ours.covariance
    for block in (np.s_[:3, :3], np.s_[3:6, 3:6], np.s_[6:, 6:], np.s_[3:6, 6:]):
        assert np.trace(ours[block]) == pytest.approx(np.trace(theirs[block]), rel=0.02)


@pytest.mark.parametrize("gap", [False, True])
def test_the_imu_finds_scale_gravity_and_bias(euroc, gap):
    imu, (times, truth) = euroc
    if gap:
        kept = np.r_[:600, 700 : len(imu.times)]
        log = (column[kept] for column in (imu.times, imu.angular_velocity, imu.acceleration))
        imu = Imu(*log, imu.camera_from_imu)
    poses = elsewhere(truth, 1 / 7)
    chain = inertial.build_chain(
        imu, times, poses, np.tile(imu.camera_from_imu, (len(times), 1, 1))
    )
    found = inertial.initialise(chain, poses, metric=False)
    assert len(chain.starts) == len(chain.keyframes) - 1 - gap
    assert found.scale == pytest.approx(7, rel=0.05) and found.scale_sigma < 0.7
    down = (poses[0] @ np.linalg.inv(truth[0]))[:3, :3] @ [0, 0, -9.81]
    np.testing.assert_allclose(found.gravity, down, atol=0.2)
    np.testing.assert_allclose(chain.intervals.bias[0, :3], [-0.002, 0.021, 0.076], atol=0.003)


def test_stereo_measures_depth_despite_gain_and_refuses_another_scene():
    baseline = np.array([0.25, 0.02, 0.03])
    (left, depth), (right, _) = render(np.eye(4)), render(rigid(shift=baseline))
    found, confidence = stereo.stereo_depth(left, np.uint8(0.7 * right), GRID, LENS, baseline)
    truth = depth[GRID[:, 1].astype(int), GRID[:, 0].astype(int)]
    errors = np.abs(found / truth - 1)[confidence > 0]
    assert len(errors) > 0.6 * len(GRID) and np.percentile(errors, 90) < 0.02
    wrong = stereo.stereo_depth(left, render(rigid((0, 3, 0)))[0], GRID, LENS, baseline)[1]
    assert np.mean(wrong > 0) < 0.02


def test_the_frustum_graph_pairs_the_cameras_that_share_a_view():
    mounts = [*simulation.two_pairs()[1:], rigid((0, np.pi / 2, 0), (0.2, 0, 0))]
    sensors = Sensors(tuple(RigCamera(CAMERA, mount) for mount in mounts))
    assert build_rig(CAMERA, sensors).partners == {0: [1], 2: [3], 4: []}


def test_the_dense_factors_alone_find_the_motion():
    moved = rigid((0.01, 0.03, 0), (0.08, -0.03, 0.05))
    lens = Camera.centred(460.0, 640, 480)  # TUM's size, whose compiled program this shares.
    maps = [rgbd.to_maps(*room.render(p, 460.0, 640, 480), lens) for p in (np.eye(4), moved)]
    none = np.zeros(1024, np.float32)
    tracks = correspondences(lens, np.c_[none, none], Ranges(none, none), np.c_[none, none], none)
    start = rigid((0.004, -0.004, 0), (0.01, 0.01, -0.02)) @ np.linalg.inv(moved)
    found = rgbd.rgbd_motion(rgbd.Pair(*maps, tracks, none), start.astype(np.float32))
    np.testing.assert_allclose(found.later_from_earlier @ moved, np.eye(4), atol=2e-3)


def test_interpolation_follows_the_screw():
    half = rigid((0, 0, np.pi / 4), (1, 0, 0.5))
    found = priors.interpolate(np.eye(4)[None], (half @ half)[None], np.array([0.5]))
    np.testing.assert_allclose(found[0], half, atol=1e-5)


def test_priors_of_another_scale_remove_drift_despite_a_false_one():
    truth, times = room.loop_path(120), np.arange(120) / 30
    steps = np.linalg.inv(truth[:-1]) @ truth[1:] @ rigid((0, 0.002, 0.001))
    steps[:, :3, 3] *= np.linspace(0.8, 1.2, 119)[:, None]
    odometry = [truth[0]]
    for step in steps:
        odometry.append(odometry[-1] @ step)
    odometry, wanted = np.array(odometry), elsewhere(truth, 10)
    given = wanted[::7].copy()
    given[5] = given[12]
    matched = priors.match((times[::7], given), times, odometry, depth=3.0)
    assert matched.rejected == 1 and matched.scale == pytest.approx(10, rel=0.1)
    fused = priors.fuse(matched, odometry, 3.0, metric=False)
    assert np.abs(odometry - truth)[:, :3, 3].max() > 0.2
    assert np.abs(fused - wanted)[:, :3, 3].max() < 10 * 0.02


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_finds_the_scale_from_a_simulated_log(shared, seed):
    truth = read_ground_truth(shared / "data" / "tum_fr1_xyz")
    log, frames = simulation.velocity_log(truth, seed), Trajectory(*(x[::3] for x in truth))
    kept = np.r_[:200, 260 : len(log.times)]
    log = replace(log, **{k: v[kept] for k, v in vars(log).items() if k != "camera_from_body"})
    found = ekf.filter_scale(log, frames.times, elsewhere(frames.world_from_camera, 40))
    assert found.scale == pytest.approx(1 / 40, rel=0.05) and found.turn_error < 0.05


def test_the_filter_trusts_a_drained_battery_and_a_stale_log_less():
    def variance(battery, since):
        belief = ekf.Belief(np.zeros(7, "f4"), np.zeros((7, 7), "f4"), since)
        event = ekf.Event(0.1, np.ones(3), np.zeros(3), battery, np.zeros(6), False, True)
        return predict(ekf.Noise(2.0, 0.5, 0.0), jax.tree.map(jax.numpy.asarray, belief), event)

    predict = jax.jit(lambda *arguments: ekf.predict(*arguments).covariance[0, 0])
    assert variance(1.0, 0.0) == pytest.approx(0.1 * 2 * 0.05)
    assert variance(0.25, 1.9) == pytest.approx(0.1 * 2 * (0.75 + 1))
