import numpy as np
import pytest
from PIL import Image
from scenes import WIDTH, film

from ec3r_jax.evaluation.room import loop_path
from ec3r_jax.io.inputs.layouts import REPLICA_DEPTH_UNITS


@pytest.fixture(scope="session")
def scene(tmp_path_factory):
    """Eight frames in Replica's layout, with true poses and depth."""
    folder, poses = tmp_path_factory.mktemp("data") / "Replica" / "room0", loop_path(150)[:8]
    (folder / "results").mkdir(parents=True)
    for index, capture in enumerate(film(poses, depth=True, focal=WIDTH / 2)):
        depth = np.uint16(REPLICA_DEPTH_UNITS * capture.depth + 0.5)
        Image.fromarray(capture.image).save(folder / f"results/frame{index:06}.png")
        Image.fromarray(depth).save(folder / f"results/depth{index:06}.png")
    np.savetxt(folder / "traj.txt", poses.reshape(-1, 16))
    return folder
