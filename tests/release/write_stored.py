"""Writes stored.tar.xz, an example of every stored format. Run it with a release on the path."""

import json
import shutil
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image
from safetensors.numpy import save_file

from ec3r_jax import Settings, load
from ec3r_jax.cli import main
from ec3r_jax.evaluation import room
from ec3r_jax.io.settings_file import write_settings
from ec3r_jax.io.trajectory import Trajectory, encode_trajectory
from ec3r_jax.studies import Sensitivity, write_sensitivities

FOCAL, WIDTH, HEIGHT = 72.0, 96, 64
ORDER = [*range(7), *range(5, -1, -1), *range(1, 7), *range(5, -1, -1)]
RESUMED = ["run", "room", "--out", "unfinished", "--use", "depth", "--calibration", "camera.txt"]
RESUMED += ["--no-dense"]
BATCH = ["batch", "room", "--out", "batch", "--settings", "settings.toml", "--stop", "5"]
SENSITIVITIES = {
    ("06", "ate"): [
        Sensitivity("kernel_pixels", 1.5, "pathwise", 0.004, -1e-4, None, ""),
        Sensitivity("keyframe_ratio", 0.6, "perturbation", 0.004, 2e-4, 3e-4, "1 pair failed"),
    ]
}


def patterned(tensors):
    """Weights that differ from place to place, and still compress to almost nothing."""
    return {
        name: np.float32((np.arange(old.size) + len(name)) % 17 + 1).reshape(old.shape) / 64
        for name, old in tensors.items()
    }


def _write_sequence():
    """In TUM's layout: a walk there and back, which shows each image several times."""
    poses, folder = room.loop_path(60), Path("room")
    folder.mkdir()
    for index in set(ORDER):
        image, depth = room.render(poses[index], FOCAL, WIDTH, HEIGHT)
        Image.fromarray(image).convert("L").save(folder / f"rgb{index}.png", optimize=True)
        Image.fromarray(np.uint16(50 * np.rint(100 * depth))).save(folder / f"depth{index}.png")
    for kind in "rgb", "depth":
        rows = (f"{frame / 30:.6f} {kind}{index}.png\n" for frame, index in enumerate(ORDER))
        (folder / f"{kind}.txt").write_text("".join(rows))
    truth = Trajectory(np.arange(len(ORDER)) / 30, poses[ORDER])
    (folder / "groundtruth.txt").write_bytes(encode_trajectory(truth))
    Path("camera.txt").write_text(f"{FOCAL} {FOCAL} {(WIDTH - 1) / 2} {(HEIGHT - 1) / 2}\n")


def _write_checkpoint():
    """Just after the first loop, and what resuming from there gives."""
    from ec3r_jax.io.checkpoints import Checkpoints

    save = Checkpoints._save

    def last_save(self, orbax, snapshot):
        if snapshot.loops:
            save(self, orbax, snapshot)
            raise KeyboardInterrupt

    with mock.patch.object(Checkpoints, "_save", last_save):
        assert main([*RESUMED, "--checkpoint-seconds", "0"]) == 130
    shutil.copytree("unfinished", "kept")
    assert main([*RESUMED, "--resume"]) == 0
    shutil.copy("unfinished/trajectory.txt", "resumed.txt")
    shutil.rmtree("unfinished")
    Path("kept").rename("unfinished")


def _write_weights():
    sys.path.insert(0, str(Path(sys.modules["ec3r_jax"].__file__).parents[1] / "tests"))
    from networks.synthetic import SIZES, tensors

    for architecture in SIZES:
        save_file(patterned(tensors(architecture)), "official.safetensors")
        name, out = architecture.replace("dinov2", "dinov2-small"), f"weights/{architecture}"
        assert main(["weights", "convert", name, "official.safetensors", "--out", out]) == 0
    Path("official.safetensors").unlink()


def summary(result):
    """A sum of every array in a result, by which to tell that all of it was read."""

    def total(*arrays):
        return [float(np.sum(np.asarray(array), dtype=float)) for array in arrays]

    names = "image", "depth", "confidence", "pixels", "keypoint_depth", "landmark", "descriptors"
    views = [[getattr(view, name) for name in names] for view in result.views]
    return {
        "frames": total(result.times, result.world_from_camera, result.odometry),
        "kinds": total(result.segment, result.is_keyframe, result.intrinsics.fx),
        "cloud": total(
            *(getattr(result.clouds[0], n) for n in ("points", "colours", "confidence"))
        ),
        "views": total(*(array for view in views for array in view if array is not None)),
        "graph": total(result.graph.world_from_node, result.graph.information),
    }


def _write_all():
    _write_sequence()
    _write_checkpoint()
    assert main(["run", "room", "--out", "run", "--stop", "4"]) == 0
    Path("run/overview.png").unlink()  # Nothing reads it, and it is larger than all the rest.
    Path("run.json").write_text(json.dumps(summary(load("run"))))
    write_settings("settings.toml", Settings(dense=False, seed=3).resolved(accelerated=False))
    assert main(BATCH) == 0
    for name in "overview.png", "map.zip":
        next(Path("batch").rglob(name)).unlink()
    write_sensitivities(Path("sensitivity"), SENSITIVITIES)
    Path("sensitivity/sensitivity.png").unlink()
    _write_weights()


if __name__ == "__main__":
    target = Path(__file__).with_name("stored.tar.xz").absolute()
    with tempfile.TemporaryDirectory(prefix="stored") as folder, chdir(folder):
        _write_all()
        with tarfile.open(target, "w:xz", preset=9) as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path)
