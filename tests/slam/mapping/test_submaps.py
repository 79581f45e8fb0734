"""The pipeline as a feed-forward network drives it."""

import jaxlie
import numpy as np
import pytest
from scenes import FOCAL, ate, film
from scipy.spatial import KDTree

from ec3r_jax import Settings, run
from ec3r_jax.evaluation.alignment import fit_similarity
from ec3r_jax.evaluation.room import loop_path
from ec3r_jax.slam.mapping.reconstructors.depth import SensorDepth

POSES = loop_path(90)[np.arange(100) % 90]


class Scrambled(SensorDepth):
    """Every submap in its own frame and scale, with noisy depth and focal length.

    `creep` stretches the depth of each of a submap's frames a little more than the one before,
    an error that registration cannot see and that therefore adds up to scale drift.
    """

    quick = False

    def __init__(self, creep=0.0, nonsense=()):
        self.rng, self.creep, self.nonsense = np.random.default_rng(0), creep, nonsense
        self.encoded, self.flushes = [], 0

    def encode(self, capture):
        self.encoded.append(capture.time)
        return super().encode(capture)

    def decode(self, embeddings, hints):
        submap, rng = super().decode(embeddings, hints), self.rng
        self.flushes += len(embeddings) == 5
        scale = np.exp(rng.uniform(-2, 2))
        poses = np.asarray(submap.submap_from_camera.wxyz_xyz) * np.repeat([1, scale], [4, 3])
        if len(embeddings) == 5 and self.flushes in self.nonsense:
            poses = np.roll(poses, 2, 0)
        frame = jaxlie.SE3.exp(np.float32(rng.normal(0, 2, 6)))
        stretch = scale * (1 + self.creep * np.minimum(np.arange(len(poses)), 4))

        def noisy(depth):
            return np.float32((depth.T * stretch).T * rng.normal(1, 0.01, depth.shape))

        return submap._replace(
            submap_from_camera=frame @ jaxlie.SE3(np.float32(poses)),
            camera=submap.camera._replace(focal=submap.camera.focal * rng.normal(1, 0.02)),
            keypoint_depth=noisy(submap.keypoint_depth),
            depth=noisy(submap.depth),
        )


@pytest.fixture(scope="module")
def captures():
    return film(POSES, depth=True)


def test_scrambled_submaps_make_one_map(captures):
    reconstructor = Scrambled()
    result = run(captures, Settings(reconstructor="depth"), reconstructor=reconstructor)
    assert (result.segment == 0).all() and ate(result, POSES) < 0.005 and not result.warnings
    assert abs(result.intrinsics.fx / FOCAL - 1) < 0.01
    assert len(set(reconstructor.encoded)) == len(reconstructor.encoded)

    v, u = np.indices(captures[0].depth.shape)
    rays = np.dstack([(u - u.mean()) / FOCAL, (v - v.mean()) / FOCAL, np.ones(u.shape)])
    surfaces = [
        (rays * c.depth[..., None]).reshape(-1, 3) @ p[:3, :3].T + p[:3, 3]
        for c, p in zip(captures[::5], POSES[::5], strict=True)
    ]
    fit = fit_similarity(result.world_from_camera[:, :3, 3], POSES[:, :3, 3])
    distance = KDTree(np.concatenate(surfaces)).query(fit.apply(result.clouds[0].points[::20]))[0]
    assert np.quantile(distance, 0.9) < 0.05


def test_loops_remove_real_drift(captures):
    errors = {}
    for loops in ("none", "global", "both"):
        settings = Settings(reconstructor="depth", loops=loops, refine=False)
        result = run(captures, settings, reconstructor=Scrambled(creep=0.005))
        errors[loops] = ate(result, POSES)
        assert bool(result.loops) == (loops != "none")
    assert errors["none"] > 0.04 and max(errors["global"], errors["both"]) < 0.7 * errors["none"]


def test_one_bad_submap_is_refused_and_reported(captures):
    settings = Settings(reconstructor="depth")
    result = run(captures[:45], settings, reconstructor=Scrambled(nonsense={2}))
    assert ate(result, POSES) < 0.005 and not result.failed
    assert any("registration failed for 1 of" in warning for warning in result.warnings)


def test_a_reconstructor_that_is_always_wrong_fails_the_run(captures):
    result = run(captures[:25], Settings(), reconstructor=Scrambled(nonsense=range(1000)))
    assert result.failed and any("registration failed" in warning for warning in result.warnings)
