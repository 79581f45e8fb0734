"""The figures of docs/sensors.md.

python experiments/sensors.py DATA [--studies metric rig ...] [--colmap MODEL]
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import tyro
from PIL import Image
from scipy.spatial.transform import Rotation

from ec3r_jax import Gps, Sensors, Settings, open_sequence, run
from ec3r_jax.evaluation import room, simulation
from ec3r_jax.evaluation.ground_truth import read_ground_truth
from ec3r_jax.evaluation.report import score
from ec3r_jax.evaluation.trajectories import compare
from ec3r_jax.export import fuse_surfels
from ec3r_jax.io.trajectory import Trajectory
from ec3r_jax.slam.results import Result
from ec3r_jax.slam.sensors import ekf, preintegration
from ec3r_jax.user_cache import keep_compiled_programs

Study = Literal[
    "metric",
    "rare_depth",
    "preintegration",
    "inertial",
    "rig",
    "priors",
    "gps",
    "velocity",
    "surfels",
]
XYZ, KITCHEN = "tum_fr1_xyz", "7scenes_redkitchen/seq-01"
KITTI, EUROC = "kitti/sequences/06", "euroc_v1_01_part"
DRONE = "drone_beach/images"
SPARSE = Settings(dense=False)


def report(label: str, result: Result, truth: Trajectory) -> None:
    """A result in metres is aligned without a scale. The scale is the truth's over the run's."""
    posed = result.segment == 0
    final, smooth = (
        Trajectory(result.times[posed], poses[posed])
        for poses in (result.world_from_camera, result.odometry)
    )
    ate, drift = (compare(poses, truth, result.metric).ate for poses in (final, smooth))
    scale = f"{compare(final, truth).truth_from_run.scale:.3f}" if result.metric else "arbitrary"
    print(
        f"{label}: posed {posed.sum()} of {len(posed)}, ATE {ate:.4f}, odometry {drift:.4f},"
        f" scale {scale}",
        *result.warnings,
        sep="\n  ",
        flush=True,
    )


def metric(data: Path) -> None:
    for name, sensor in ((XYZ, "depth"), (KITCHEN, "depth"), (KITTI, "stereo"), (EUROC, "imu")):
        result = run(open_sequence(data / name, use=[sensor]), SPARSE)
        report(f"{name} --use {sensor}", result, read_ground_truth(data / name))


def rare_depth(folder: Path) -> None:
    """With no calibration. Both errors are after a Sim(3) alignment, so that they compare."""
    plain, truth = (
        list(open_sequence(folder / "images", stop=61)),
        read_ground_truth(folder / "images"),
    )
    sensed = list(plain)
    for index in range(0, len(plain), 6):
        depth = np.asarray(Image.open(folder / "true_depth" / f"{index:06}.png"), np.float32)
        sensed[index] = replace(plain[index], depth=depth / 1000)
    for captures, use in ((plain, ()), (sensed, ("depth",))):
        result = run(captures, replace(SPARSE, use=use))
        found = compare(Trajectory(result.times, result.world_from_camera), truth)
        print(f"use={use}: ATE {found.ate:.4f}, scale {found.truth_from_run.scale:.3f}")


def against_gtsam(data: Path) -> None:
    import gtsam

    imu = next(iter(open_sequence(data / EUROC, use=["imu"]))).sensors.imu
    params, worst = gtsam.PreintegrationParams.MakeSharedU(9.81), np.zeros(3)
    for start in np.arange(imu.times[0], imu.times[-1] - 1, 0.5):
        theirs = gtsam.PreintegratedImuMeasurements(params)
        for sample, dt in zip(*preintegration.samples_between(imu, start, start + 1), strict=True):
            if dt > 0:
                theirs.integrateMeasurement(sample[3:], sample[:3], dt)
        ours = preintegration.preintegrate(imu, start, start + 1, np.zeros(6))
        turn = Rotation.from_matrix(ours.rotation.T @ theirs.deltaRij().matrix()).as_rotvec()
        gaps = turn, ours.velocity - theirs.deltaVij(), ours.position - theirs.deltaPij()
        worst = np.maximum(worst, np.linalg.norm(gaps, axis=1))
    print("largest difference from GTSAM over 1 s: {:.1e} rad, {:.1e} m/s, {:.1e} m".format(*worst))


def inertial(data: Path) -> None:
    truth = read_ground_truth(data / XYZ)
    knots = Trajectory(*(column[::5] for column in truth))
    sensors = Sensors(imu=simulation.imu_log(knots, down=(0, 0, -1)))
    captures = (
        replace(c, sensors=sensors) for c in open_sequence(data / XYZ, calibration="dataset")
    )
    report(f"{XYZ}, simulated IMU", run(captures, replace(SPARSE, use=("imu",))), truth)

    truth = Trajectory(np.arange(240) / 30, room.loop_path(240))
    sensors = Sensors(
        simulation.film_rig(truth[1][:1], [()])[0].sensors.cameras[:1], simulation.imu_log(truth)
    )
    filmed = simulation.film_rig(
        truth[1], [range(0 if 100 <= i < 130 else 2, 4) for i in range(240)]
    )
    captures = [replace(c, others=c.others[:1], sensors=sensors) for c in filmed]
    for use in (("stereo",), ("imu",), ("stereo", "imu")):
        report(f"room, dark for 1 s, {use}", run(captures, replace(SPARSE, use=use)), truth)


def rig() -> None:
    poses = room.loop_path(150)
    truth = Trajectory(np.arange(len(poses)) / 30, poses)
    in_turn = [() if i % 30 < 3 else (0, 1) if i // 30 % 2 else (2, 3) for i in range(len(poses))]
    cases = {"none covered": [()] * 150, "front covered": [(0, 1)] * 150, "in turn": in_turn}
    for label, covered in cases.items():
        captures = simulation.film_rig(poses, covered)
        report(f"rig, {label}", run(captures, replace(SPARSE, use=("stereo",))), truth)
    front = Sensors(captures[0].sensors.cameras[:1])
    captures = [replace(c, others=c.others[:1], sensors=front) for c in captures]
    report("front pair alone, in turn", run(captures, replace(SPARSE, use=("stereo",))), truth)


def colmap_model(images: Path, folder: Path) -> Path:
    """From every fifth frame."""
    import pycolmap

    names, database = [p.name for p in sorted(images.glob("*.color.*"))[::5]], folder / "colmap.db"
    pycolmap.extract_features(database, images, names, camera_mode=pycolmap.CameraMode.SINGLE)
    pycolmap.match_sequential(database)
    pycolmap.incremental_mapping(database, images, folder)
    return folder


def priors(data: Path, model: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        model = model or colmap_model(data / KITCHEN, Path(folder))
        for refine in (False, True):
            for given in (None, model):
                sequence = open_sequence(data / KITCHEN, pose_priors=given)
                result = run(sequence, replace(SPARSE, loops="none", refine=refine))
                label = f"no loops, refine={refine}, {'with' if given else 'without'} priors"
                report(label, result, read_ground_truth(data / KITCHEN))


def gps(data: Path) -> None:
    captures = list(open_sequence(data / DRONE, use=["gps"]))
    whole, truth = captures[0].sensors.gps, read_ground_truth(data / DRONE)
    spoilt = whole.geodetic.copy()
    spoilt[7, 0] += 100 / 111_200
    for label, fixes, count in (
        ("every fix", whole, None),
        ("every other fix", Gps(whole.times[::2], whole.geodetic[::2]), None),
        ("one fix 100 m off", Gps(whole.times, spoilt), None),
        ("the first row", Gps(whole.times[:6], whole.geodetic[:6]), 6),
        ("no GPS", None, None),
    ):
        sensors, settings = Sensors(gps=fixes), replace(SPARSE, use=("gps",) if fixes else ())
        result = run([replace(c, sensors=sensors) for c in captures[:count]], settings)
        report(f"{DRONE}, {label}", result, truth)


def velocity(data: Path) -> None:
    for name in (XYZ, EUROC):
        truth = read_ground_truth(data / name)
        sensors = Sensors(velocity=simulation.velocity_log(truth))
        result = run((replace(c, sensors=sensors) for c in open_sequence(data / name)), SPARSE)
        report(f"{name}, simulated log", result, truth)
        poses = Trajectory(result.times, result.world_from_camera)
        logs = (simulation.velocity_log(truth, seed) for seed in range(20))
        scales = np.array([ekf.filter_scale(log, *poses).scale for log in logs])
        errors = 100 * np.abs(scales / compare(poses, truth).truth_from_run.scale - 1)
        print(f"  20 logs: scale off by {np.median(errors):.1f}%, at worst {errors.max():.1f}%")


def surfels(data: Path) -> None:
    result = run(open_sequence(data / KITCHEN, use=["depth"]))
    centres = fuse_surfels([view for view in result.views if view.segment == 0]).centres
    for label, cloud in (("cloud", result.clouds[0]), ("surfels", centres)):
        figures = score(replace(result, clouds=(cloud,)), data / KITCHEN).figures
        errors = f"accuracy {figures['accuracy']:.3f}, completeness {figures['completeness']:.3f}"
        print(f"{label}: {len(cloud.points):,} points, {errors}")


def main(
    data: Path, /, studies: tuple[Study, ...] = get_args(Study), colmap: Path | None = None
) -> None:
    """Prints the figures.

    Args:
        data: The folder that holds the sequences.
        studies: Which to measure.
        colmap: A model of the kitchen. Without one, pycolmap makes it.
    """
    keep_compiled_programs()
    for study in studies:
        {
            "metric": lambda: metric(data),
            "rare_depth": lambda: rare_depth(data / "tartanair"),
            "preintegration": lambda: against_gtsam(data),
            "inertial": lambda: inertial(data),
            "rig": rig,
            "priors": lambda: priors(data, colmap),
            "gps": lambda: gps(data),
            "velocity": lambda: velocity(data),
            "surfels": lambda: surfels(data),
        }[study]()


if __name__ == "__main__":
    tyro.cli(main)
