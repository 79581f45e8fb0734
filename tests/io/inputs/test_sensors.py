"""Sensors from files, and what is said when they are wrong."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from results import room_result

from ec3r_jax import Capture, Ec3rError, Sensors, Settings, open_sequence, run
from ec3r_jax.cli.flags import gather_sensors
from ec3r_jax.export import export
from ec3r_jax.io.inputs.colmap_poses import read_colmap_model
from ec3r_jax.io.runs.checkpoints import _sensors_digest
from ec3r_jax.io.settings_file import read_settings, write_settings
from ec3r_jax.slam.frontend.sensor_checks import log_warnings

IMAGE = np.zeros((48, 64, 3), np.uint8)
CAMERA = "  intrinsics: [50, 50, 31.5, 23.5]\n  resolution: [64, 48]\n"
CHAIN = (
    f"cam0:\n{CAMERA}  timeshift_cam_imu: 0.25\n"
    "  T_cam_imu: [[0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0.02], [0, 0, 0, 1]]\n"
    f"cam1:\n{CAMERA}  T_cn_cnm1: [[1, 0, 0, -0.1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]\n"
    "imu0:\n  gyroscope_noise_density: 0.003\n"
)


def write_imu(folder, times, force=9.8):
    rows = (f"{round(1e9 * time)},0,0,0.1,0,0,{force}\n" for time in times)
    (folder / "imu0.csv").write_text("timestamp,wx,wy,wz,ax,ay,az\n" + "".join(rows))


@pytest.fixture
def recording(tmp_path):
    """In Kalibr's layout, with frames at 100, 101 and 102 s. cam1 lacks the second."""
    for name, seconds in (("cam0", (100, 101, 102)), ("cam1", (100, 102))):
        (tmp_path / name).mkdir()
        for time in seconds:
            Image.fromarray(IMAGE + time).save(tmp_path / name / f"{time * 10**9}.png")
    write_imu(tmp_path, np.arange(99, 104, 0.01))
    (tmp_path / "rig.yaml").write_text(CHAIN)
    return tmp_path


def opened(folder, **options):
    return open_sequence(folder, **{"use": ["imu", "stereo"], "rig": folder / "rig.yaml"} | options)


def test_a_kalibr_recording(recording):
    sequence = opened(recording)
    first, second, third = sequence
    (camera,), imu = first.sensors.cameras, first.sensors.imu
    assert second.others == (None,) and third.others[0].max() == 102
    assert camera.first_from_camera[0, 3] == 0.1 and imu.camera_from_imu[2, 3] == 0.02
    assert imu.times[0] == 98.75 and imu.gyroscope_noise_density == 0.003
    assert sequence.use == ("stereo", "imu") and "cam1" in sequence.warnings[-1]
    assert next(iter(opened(recording, use=[]))).sensors is None
    write_imu(recording, np.arange(99, 104, 0.01), force=9.7)
    assert _sensors_digest(next(iter(opened(recording))).sensors) != _sensors_digest(first.sensors)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("T_cn_cnm1", "T", "lacks the calibration that places cam1"),
        ("T_cam_imu", "T", "lacks the calibration that places the IMU"),
        ("0.25", "-50", "clocks of the images and the IMU log do not overlap"),
        ("-0.1]", "-100]", "must be in metres"),
        (
            "[[1, 0, 0, -0.1], [0, 1, 0, 0], [0, 0, 1",
            "[[-1, 0, 0, 1], [0, 1, 0, 0], [0, 0, -1",
            "share",
        ),
        ("[[1, 0, 0, -0.1]", "[[1, 0.3, 0, -0.1]", "not a rigid"),
        ("cam1", "cam7", "images of the camera cam7 are missing"),
    ],
)
def test_a_wrong_rig_file(recording, old, new, cause):
    (recording / "rig.yaml").write_text(CHAIN.replace(old, new))
    with pytest.raises(Ec3rError, match=cause):
        opened(recording)


def test_wrong_logs_and_missing_files(recording):
    write_imu(recording, np.r_[99:101:0.01, 101.8:104:0.01])
    sensors = next(iter(opened(recording))).sensors
    gap, outside = log_warnings(sensors, np.array([100, 102, 105]))
    assert "IMU log has a gap of 0.81 s at 100.740 s" in gap and "1 of 3 frames" in outside
    write_imu(recording, np.arange(99, 104, 0.01), force=1)
    with pytest.raises(Ec3rError, match=r"must be in m/s\^2"):
        opened(recording)
    with pytest.raises(Ec3rError, match="no calibration"):
        opened(recording, rig=None)
    for path in list((recording / "cam1").iterdir()):
        path.rename(path.with_name(f"9{path.name}"))
    with pytest.raises(Ec3rError, match="clocks of the cameras"):
        opened(recording)


def test_euroc_places_its_second_camera_by_the_body(shared, tmp_path):
    mav = shutil.copytree(shared / "data/euroc_v1_01_part/mav0", tmp_path / "mav0")
    with pytest.raises(Ec3rError, match="needs a second camera"):
        open_sequence(tmp_path, use=["stereo"])
    file = shutil.copytree(mav / "cam0", mav / "cam1") / "sensor.yaml"
    file.write_text(file.read_text().replace("-0.064676986768", "0.045323013232"))
    (camera,) = next(iter(open_sequence(tmp_path, use=["stereo"]))).sensors.cameras
    np.testing.assert_allclose(camera.first_from_camera[:3, 3], [0.11, 0.002, 0.003], atol=1e-3)
    (mav / "cam0/sensor.yaml").unlink()
    with pytest.raises(Ec3rError, match=r"calibration .*sensor\.yaml is missing"):
        open_sequence(tmp_path, use=["imu"])


def test_depth_in_the_wrong_unit(tmp_path):
    for number in range(2):
        Image.fromarray(np.zeros((480, 640, 3), "u1")).save(tmp_path / f"frame-{number}.color.png")
        Image.fromarray(np.full((48, 64), 10_000, "u2")).save(
            tmp_path / f"frame-{number}.depth.png"
        )
    with pytest.raises(Ec3rError, match=r"median of 10 m .* wrong unit"):
        open_sequence(tmp_path, use=["depth"])
    assert next(iter(open_sequence(tmp_path, use=["depth"], depth_units=5000))).depth.max() == 2
    with pytest.raises(Ec3rError, match="add --use depth"):
        open_sequence(tmp_path, depth_units=5000)
    with pytest.raises(Ec3rError, match="must be a positive number"):
        open_sequence(tmp_path, use=["depth"], depth_units=0)
    with pytest.raises(Ec3rError, match="wrong unit"):
        run([Capture(t, IMAGE, np.full((6, 8), 1500.0)) for t in (0, 1)], Settings(use=("depth",)))


def test_captures_must_bring_what_is_in_use():
    plain = [Capture(time, IMAGE) for time in (0, 1)]
    with pytest.raises(Ec3rError, match="no IMU log"):
        run(plain, Settings(use=("imu",)))
    with pytest.raises(Ec3rError, match="1 other images"):
        run([replace(c, others=(IMAGE,), sensors=Sensors()) for c in plain])
    with pytest.raises(Ec3rError, match="no sensor 'lidar'"):
        Settings(use=("lidar",))


def test_sensors_in_flags_and_settings_files(tmp_path):
    wanted = ["in", "--out", "o", "--use", "imu", "depth"]
    for line in ("--use imu depth in --out o", "in --use imu --out o --use=depth"):
        assert gather_sensors(line.split()) == wanted
    write_settings(tmp_path / "s.toml", Settings(use=("imu", "depth")))
    assert read_settings(tmp_path / "s.toml").use == ("depth", "imu")


def test_colmap_models_are_read_as_pycolmap_reads_them(need, tmp_path):
    export(room_result(), tmp_path, ["colmap"])
    model = need("pycolmap").Reconstruction(tmp_path / "colmap/sparse/0")
    (tmp_path / "text").mkdir()
    model.write_text(tmp_path / "text")
    for folder in ("colmap", "text"):
        _, poses = read_colmap_model(tmp_path / folder)
        assert len(poses) == len(model.images) > 2
        for image in model.images.values():
            theirs = image.cam_from_world().inverse().matrix()
            np.testing.assert_allclose(poses[image.name][:3], theirs, atol=1e-9)
    frames = open_sequence(tmp_path / "colmap/images", start=2, pose_priors=tmp_path / "text")
    np.testing.assert_allclose(next(iter(frames)).sensors.priors[0], np.arange(2, len(poses)) / 30)
    file = tmp_path / "colmap/sparse/0/images.bin"
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(Ec3rError, match="cut short"):
        read_colmap_model(file)
