from dataclasses import replace

import numpy as np
import pytest
from results import room_result
from scipy.spatial import KDTree

from ec3r_jax.errors import Ec3rError
from ec3r_jax.export import export
from ec3r_jax.export.edges import edge_map
from ec3r_jax.io.ply import read_cloud


def painted(view, shift=0.0):
    """Stripes across the world's x, which have edges where x is a multiple of 0.8."""
    rays = view.camera.rays(np.indices(view.depth.shape, np.float32)[::-1].transpose(1, 2, 0))
    x = (rays * view.depth[..., None]) @ view.world_from_camera[0, :3]
    x += view.world_from_camera[0, 3] + shift
    grey = 128 + 100 * np.tanh(8 * np.sin(np.pi * x / 0.8))
    return replace(view, image=np.uint8(grey)[..., None].repeat(3, -1))


def test_edges_lie_on_the_stripes_and_one_views_own_are_dropped(tmp_path):
    views = [painted(view, 0.4 * (i == 3)) for i, view in enumerate(room_result().views)]
    export(replace(room_result(), views=tuple(views)), tmp_path, ["edges"])
    points = read_cloud(tmp_path / "edges/edges.ply").points
    assert len(points) > 200
    assert np.median(np.abs((points[:, 0] + 0.4) % 0.8 - 0.4)) < 0.03
    assert np.median(KDTree(room_result().clouds[0].points).query(points)[0]) < 0.02
    alone = edge_map(views[3:4]).points
    assert np.median(KDTree(points).query(alone)[0]) > 0.2


def test_blank_images_have_no_edge_map(tmp_path):
    views = tuple(replace(view, image=0 * view.image) for view in room_result().views)
    with pytest.raises(Ec3rError, match="no edge has a depth"):
        export(replace(room_result(), views=views), tmp_path, ["edges"])
