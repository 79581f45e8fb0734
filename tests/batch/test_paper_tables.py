import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from ec3r_jax import Ec3rError, Settings
from ec3r_jax.batch import Outcome, plan
from ec3r_jax.batch.worker import Worker
from ec3r_jax.io.settings_file import write_settings


@pytest.fixture(scope="module")
def script():
    path = Path(__file__).parents[2] / "experiments" / "paper_tables.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


def test_a_rendered_scene_stands_beside_the_paper(script, scene, tmp_path, capsys):
    write_settings(tmp_path / "s.toml", Settings(preset="classic", refine=False, dense=False))
    script.main((scene.parents[1],), tmp_path, tmp_path / "s.toml", ("I", "II", "V"))
    text = capsys.readouterr().out
    figures = json.loads(next(tmp_path.rglob("job.json")).read_text())["figures"]
    ate, accuracy = figures["ate"], figures["accuracy"]
    assert f"| ec3r-jax | {ate:.3f} |{' - |' * 7} {ate:.3f} (1 of 8) |" in text
    assert f"| ec3r-jax | {100 * accuracy:.2f} / " in text
    assert "| paper, VGGT | 0.038 | 0.049 | 0.027 |" in text
    assert "No sequence of TUM was found" in text


def test_the_ablation_runs_each_kind_of_loop_unrefined(
    script, scene, tmp_path, monkeypatch, capsys
):
    errors = {"none": 0.4, "global": 0.3, "local": 0.2, "both": 0.1}

    def run(_, job):
        assert not job.settings.refine
        figures = {"ate": errors[job.settings.loops], "frames": 8, "posed": 1, "seconds": 1}
        return Outcome("done", figures)

    monkeypatch.setattr(Worker, "run", run)
    script.main((scene,), tmp_path, tables=("VIII",))
    text = capsys.readouterr().out
    assert "| none, paper | 0.225 | 0.185 |" in text
    for loops, ate in errors.items():
        assert f"| {loops}, ec3r-jax |{' - |' * 4} {ate:.3f} (1 of 8) | - | - |" in text


def test_only_the_papers_sequences_are_found(script, tmp_path):
    wanted = {
        "TUM/desk": "tum/rgbd_dataset_freiburg1_desk/rgb.txt",
        "TUM/desk2": "fr1/desk2/rgb.txt",
        "7-Scenes/kitchen": "7scenes/redkitchen/seq-01/frame-000000.pose.txt",
        "Replica/office2": "Replica/office_2/traj.txt",
    }
    others = ["fr1_xyz_start/rgb.txt", "fr2_rpy/rgb.txt", "fire/seq-02/frame-0.pose.txt", "room0/a"]
    for name in [*wanted.values(), *others]:
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    assert script.find_sequences((tmp_path,)) == {
        name: (tmp_path / file).parent for name, file in wanted.items()
    }
    with pytest.raises(Ec3rError, match="found no sequence"):
        script.main((tmp_path / "fire",), tmp_path / "out")


def test_a_mean_says_when_a_sequence_is_missing(script, tmp_path):
    scenes = {f"7-Scenes/{name}": tmp_path for name in script.SCENES["7-Scenes"]}
    jobs = plan(scenes, {"main": Settings()}, tmp_path, [1, 2])
    runs = [
        (job, Outcome("done", {"ate": job.settings.seed / 10, "frames": 9, "seconds": 3}))
        for job in jobs
    ]
    assert script.Results(runs).cell("7-Scenes", "Avg") == "0.150"
    assert script.Results(runs).cell("7-Scenes", "FPS") == "3.0"
    runs[0] = jobs[0], Outcome("failed")
    assert script.Results(runs).cell("7-Scenes", "chess") == "-"
    assert script.Results(runs).cell("7-Scenes", "ATE") == "0.150 (6 of 7)"
