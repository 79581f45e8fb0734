"""The commands and the notebooks on one small scene, so that they share one compiled gradient."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import FOCAL, HEIGHT, WIDTH
from scipy.spatial.transform import Rotation

from ec3r_jax import Ec3rError, Settings, open_sequence
from ec3r_jax.cli import main
from ec3r_jax.core.weighing import THRESHOLDS
from ec3r_jax.evaluation import room
from ec3r_jax.evaluation.report import score
from ec3r_jax.io import read_run
from ec3r_jax.io.settings_file import read_settings
from ec3r_jax.io.trajectory import Trajectory
from ec3r_jax.studies import Trial, open_trial

TRUTH = Trajectory(np.arange(20) / 30, room.loop_path(200)[:20])
EXPERIMENTS = Path(__file__).resolve().parents[2] / "experiments"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The notebooks' frames, with ground truth and without."""
    known, unknown = (tmp_path_factory.mktemp("room") / name for name in ("known", "unknown"))
    images = [room.render(pose, FOCAL, WIDTH, HEIGHT)[0] for pose in TRUTH.world_from_camera]
    for folder in known, unknown:
        folder.mkdir()
        for index, image in enumerate(images):
            Image.fromarray(image).save(folder / f"{index}.png")
    times, poses = TRUTH
    rows = np.c_[times, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()]
    np.savetxt(known / "groundtruth.txt", rows)
    return known, unknown


def ec3r(*words):
    return main([str(word) for word in words])


def test_ablate_chooses_a_loss_for_each_sequence(folders, tmp_path):
    names = "kernel_pixels", "loop_gate"
    assert ec3r("ablate", *folders, "--out", tmp_path, "--parameters", *names, "--pairs", 2) == 0
    with (tmp_path / "sensitivity.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["sequence"], row["loss_name"], row["kind"]) for row in rows] == [
        (*sequence, kind)
        for sequence in (("known", "ate"), ("unknown", "inconsistency"))
        for kind in ("pathwise", "perturbation")
    ]
    assert all(0 < abs(float(row["relative"])) < 1 for row in rows[::2])
    assert all("no perturbed run differed" in row["note"] for row in rows[1::2])


def test_a_run_that_borrows_its_tracking_is_the_whole_run(folders):
    trial, moved = open_trial(folders[0], Settings()), dict.fromkeys(THRESHOLDS, 0.3)
    before = trial.loss({})
    assert trial.loss(moved) == open_trial(folders[0], Settings()).loss(moved) != before


def test_the_replay_of_a_drive_follows_real_runs_and_its_slope_is_roughly_theirs(shared):
    """The focal length is unobservable here, so a smaller change is lost in the runs' jitter."""
    trial, name = open_trial(shared / "data/kitti/sequences/06", Settings()), "refinement_pixels"
    local, values = trial.recorded(trial.values), trial.values[name] * np.array([1.0, 2.0])
    real = [trial.loss({name: value}) for value in values.tolist()]
    replayed = [local({**trial.values, name: value})[0] for value in values.tolist()]
    np.testing.assert_allclose(replayed, real, rtol=0.03)
    assert 1 / 3 < local(trial.values)[1][name] / (np.diff(real) / np.diff(values))[0] < 3


def test_tune_writes_settings_with_which_run_is_more_accurate(folders, tmp_path, capsys):
    file, folder = tmp_path / "tuned.toml", folders[0]
    tuning = "--parameters", "refinement_pixels", "--rounds", 1, "--no-dense"
    poor = "--thresholds", "loop_gate", 40, "refinement_pixels", 5
    assert ec3r("tune", folder, "--out", file, *tuning, *poor) == 0
    before, after = capsys.readouterr().out.split("fell from ")[1].split(";")[0].split(" to ")
    assert read_settings(file).thresholds["loop_gate"] == 40
    assert ec3r("run", folder, "--out", tmp_path / "run", "--settings", file) == 0
    ate = score(read_run(tmp_path / "run"), folder).figures["ate"]
    assert ate == pytest.approx(float(after), rel=0.01) and ate < float(before)


def test_losing_frames_does_not_lower_the_loss(folders):
    captures = list(open_sequence(folders[0]))
    captures[-4:] = [replace(c, image=np.zeros_like(c.image)) for c in captures[-4:]]
    positions = TRUTH.world_from_camera[:, :3, 3]
    stranded = np.sqrt(np.sum((positions[-4:] - positions[-5]) ** 2) / len(positions))
    assert Trial(captures, TRUTH).loss({}) == pytest.approx(stranded, rel=0.1)


def test_the_ate_needs_ground_truth(folders):
    with pytest.raises(Ec3rError, match="groundtruth"):
        open_trial(folders[1], Settings(), "ate")
    with pytest.raises(Ec3rError, match="fewer than 3 frames"):
        Trial(open_sequence(folders[0]), TRUTH._replace(times=TRUTH.times + 9))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ablate --out new", "at least one sequence"),
        ("ablate absent --out new", "absent"),
        ("ablate absent --out new --parameters loop_gat", "did you mean 'loop_gate'"),
        ("tune absent --out old.toml --parameters loop_gate", "--overwrite"),
        ("tune absent --out . --parameters loop_gate", "is a folder"),
    ],
)
def test_a_mistake_is_named_before_any_run(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("old.toml").write_text("seed = 1")
    assert main(words.split()) == 1 and message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["seed = 1"]


def test_the_notebooks_run(need, tmp_path):
    """In one kernel, emptied between them, because each would trace the pipeline again."""
    nbformat, cells = need("nbformat"), []
    for name in "steps", "ablation", "own_parts", "observation_weights":
        cells += nbformat.read(EXPERIMENTS / f"{name}.ipynb", 4).cells
        cells.append(nbformat.v4.new_code_cell("%reset -f"))
    assert not any(cell.get("outputs") for cell in cells)
    need("nbclient").execute(nbformat.v4.new_notebook(cells=cells), str(tmp_path), timeout=None)
    printed = "".join(out.get("text", "") for cell in cells for out in cell.get("outputs", []))
    assert all(word in printed for word in ("newest submap", "perturbation", "with the odometer"))
    equal, learnt = re.search(r"(\S+) degrees with equal weights, (\S+)", printed).groups()
    assert float(learnt) < 0.7 * float(equal)
    assert "nan" not in printed


def test_the_notebook_on_learning_has_its_pictures_and_its_imports_exist(need):
    """It takes minutes to run, so it is stored with its outputs."""
    cells = [
        c for c in need("nbformat").read(EXPERIMENTS / "learning.ipynb", 4).cells if "outputs" in c
    ]
    outputs = [out for cell in cells for out in cell.outputs]
    assert [list(out.get("data", {})).count("image/png") for out in outputs] == [1, 1, 1]
    exec(cells[0].source, {})
