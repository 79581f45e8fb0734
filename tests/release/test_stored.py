"""All that the release 0.1.0 stored opens whole. write_stored.py made the examples."""

import csv
import json
import tarfile
import tomllib
from dataclasses import asdict
from pathlib import Path

import jax
import numpy as np
import pytest
from networks.synthetic import SIZES, tensors
from release.write_stored import BATCH, RESUMED, SENSITIVITIES, patterned, summary
from safetensors.numpy import save_file

import ec3r_jax
from ec3r_jax.cli import main
from ec3r_jax.evaluation.report import score
from ec3r_jax.io.settings_file import read_settings
from ec3r_jax.io.trajectory import read_trajectory
from ec3r_jax.networks import weights
from ec3r_jax.studies import write_sensitivities


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("stored.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def test_a_run_folder_and_its_map_read_as_they_did():
    found = summary(ec3r_jax.load("run"))
    for name, sums in json.loads(Path("run.json").read_text()).items():
        assert found[name] == pytest.approx(sums, rel=1e-3 if name == "views" else 1e-6), name


def test_a_run_folder_is_exported_with_its_input():
    assert main(["export", "run", "--formats", "colmap", "depth", "g2o", "--images", "room"]) == 0
    views = json.loads(Path("run/run.json").read_text())["views"]
    assert len(list(Path("run/export/colmap/images").iterdir())) == views > 1


def test_a_checkpoint_with_a_loop_and_a_sensor_resumes(capsys):
    assert main([*RESUMED, "--resume"]) == 0 and "resuming after 24" in capsys.readouterr().out
    result, then = ec3r_jax.load("unfinished"), read_trajectory(Path("resumed.txt"))
    assert result.metric and result.loops and result.segment.tolist() == [0] * len(then.times)
    assert score(result, then, metric=True).figures["ate"] < 0.01


def test_a_settings_file_keeps_every_value():
    written = tomllib.loads(Path("settings.toml").read_text())
    del written["format_version"]
    read = json.loads(json.dumps(asdict(read_settings("settings.toml"))))
    assert len(written["thresholds"]) == 22 and {key: read[key] for key in written} == written


def test_a_batch_keeps_its_finished_job(capsys):
    (job,) = Path("batch").rglob("job.json")
    record = json.loads(job.read_text())
    record["request"]["sequence"] = str(Path("room").absolute())
    job.write_text(json.dumps(record))
    before = Path("batch/results.csv").read_text("utf-8-sig").splitlines()
    assert main(BATCH) == 0 and "0 to run, 1 already finished" in capsys.readouterr().out
    after = Path("batch/results.csv").read_text("utf-8-sig").splitlines()
    old, new = (next(csv.DictReader(lines)) for lines in (before, after))
    assert old.items() <= new.items() and float(old["ate"]) > 0


def test_sensitivities_are_written_as_they_were():
    write_sensitivities(Path("again"), SENSITIVITIES)
    for name in "sensitivity.csv", "sensitivity.md":
        assert Path("again", name).read_bytes() == Path("sensitivity", name).read_bytes()


@pytest.mark.parametrize("architecture", SIZES)
def test_converted_weights_equal_their_original(architecture):
    name = architecture.replace("dinov2", "dinov2-small")
    save_file(patterned(tensors(architecture)), "official.safetensors")
    models = (weights.load(name, p) for p in (f"weights/{architecture}", "official.safetensors"))
    converted, original = map(jax.tree.leaves, models)
    assert len(original) >= 20
    assert all(np.array_equal(a, b) for a, b in zip(converted, original, strict=True))
