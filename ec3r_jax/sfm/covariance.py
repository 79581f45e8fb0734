"""A model as one sparse linear system, from the bundle adjuster's own reduction of each tile.

A long chain is too ill-conditioned for float32, so tiles are reduced in float64 and summed on the
host. Every image has its own copy of most terms of the lens, which any camera model then ties.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from ec3r_jax.runtime.arrays import ranks
from ec3r_jax.runtime.compilation import jit
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.sfm.cameras import CameraModel, Freedom
from ec3r_jax.sfm.packing import pack
from ec3r_jax.sfm.reconstruction import Reconstruction
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.sfm.tracks import Use
from ec3r_jax.sfm.triangulation import with_sigma
from ec3r_jax.solvers import schur
from ec3r_jax.solvers.kernels import Loss
from ec3r_jax.solvers.reprojection import Local

OWN, SHARED = ("focal", "cx", "cy", "readout"), ("aspect", "k1", "k2")
WIDTH = 6 + len(OWN)
"""An image's columns: its centre in the world, its turn, and its own terms."""
TILE_POINTS, KERNEL_PIXELS = 64, 1.5


class Linearised(NamedTuple):
    """For a noise of one pixel, with the points eliminated."""

    hessian: sparse.csr_array
    pulls: sparse.csr_array
    """Each tile's share of the gradient, as a column."""
    cost: float
    """The weighted squared error that the points cannot remove."""
    noise: float
    """The standard deviation of a coordinate."""

    def gradient(self) -> Float[np.ndarray, " c"]:
        return self.pulls.sum(1)

    def column(self, term: str) -> np.ndarray:
        """For each image."""
        count = (self.hessian.shape[0] - len(SHARED)) // WIDTH
        if term in SHARED:
            return np.full(count, WIDTH * count + SHARED.index(term))
        return WIDTH * np.arange(count) + 6 + OWN.index(term)


class Posterior:
    """Of the poses, and of what some cameras leave free. Steps have the columns of the system."""

    def __init__(
        self, system: Linearised, cameras: CameraModel, motion: sparse.sparray, doubt: float = 1.0
    ) -> None:
        """The rows of `motion` are priors on the poses. `doubt` widens those of the lens."""
        self.basis, prior = _unknowns(system, cameras)
        tied = self.basis.T @ (system.hessian + motion.T @ motion) @ self.basis
        information = tied + prior.T @ prior / doubt**2
        self._scale = sparse.diags_array(information.diagonal().clip(1e-12) ** -0.5)
        balanced = self._scale @ information @ self._scale
        balanced += 1e-12 * sparse.eye_array(balanced.shape[0])
        options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        self._factor = splu(balanced.tocsc(), "MMD_AT_PLUS_A", **options)

    def steps(self, pulls: np.ndarray) -> np.ndarray:
        """Where each gradient would take the model."""
        return -self._solved(self._scale @ (self.basis.T @ pulls))

    def samples(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "c s"]:
        root = self._factor.L * np.sqrt(abs(self._factor.U.diagonal()))
        white = root @ random.normal(size=(root.shape[1], count))
        return self._solved(white[self._factor.perm_c])

    def _solved(self, right: np.ndarray) -> np.ndarray:
        return self.basis @ (self._scale @ self._factor.solve(right))


def linearise(model: Reconstruction, per_image: int = 120) -> Linearised:
    """On about so many observations of each image, held out or not.

    Errors of tracks that lie close together are alike, so more would add little.
    """
    tracks, chance = model.tracks, np.zeros(len(model.landmarks))
    np.maximum.at(chance, tracks.point, per_image / np.bincount(tracks.image)[tracks.image])
    model = model.observed((np.random.default_rng(0).random(len(chance)) < chance)[tracks.point])
    scale = np.maximum(abs(model.landmarks.inverse_range), model.landmarks.sigma)
    sample = Reconstruction(
        model.cameras.fixed().freed(**dict.fromkeys(OWN, Freedom("image"))),
        model.world_from_camera,
        with_sigma(model, 10 * scale).landmarks,
        model.tracks.used_as(Use.FITTED).within(TILE_CAMERAS),
    )
    loss = Loss("cauchy", (KERNEL_PIXELS,))
    problem, start, (band,) = pack(sample, loss, 1.0, (1, TILE_CAMERAS), np.float64, TILE_POINTS)

    count, used = len(model.cameras), band.cameras >= 0
    keys = (band.cameras[:, :, None] * count + band.cameras[:, None])[
        used[..., None] & used[:, None]
    ]
    pairs, blocks = np.unique(keys), np.zeros((len(np.unique(keys)), WIDTH, WIDTH))
    shared = [problem.layout.shared.index(name) for name in SHARED] + [-1]
    side, corner = (
        np.zeros((*used.shape, WIDTH, len(shared))),
        np.zeros((len(used), *[len(shared)] * 2)),
    )
    for tile, cameras in enumerate(band.cameras):
        own, points = row_of((problem.tiles, start.points[0]), tile)
        local = start.camera_from_world[own.camera], start.lens[own.camera], points
        with jax.enable_x64():
            found = jax.device_get(_reduced(Local(problem.layout, loss, own, *local)))
        seen = cameras[cameras >= 0]
        at = np.searchsorted(pairs, seen[:, None] * count + seen)
        blocks[at] += found.poses[: len(seen), : len(seen)]
        side[tile], corner[tile] = found.side[..., shared], found.corner[np.ix_(shared, shared)]

    starts = np.searchsorted(pairs // count, np.arange(count + 1))
    poses = sparse.bsr_array((blocks, pairs % count, starts), (WIDTH * count,) * 2)
    summed = np.zeros((count, WIDTH, len(SHARED)))
    np.add.at(summed, band.cameras[used], side[used][..., :-1])
    border = summed.reshape(-1, len(SHARED))
    hessian = sparse.block_array([[poses, border], [border.T, corner.sum(0)[:-1, :-1]]])
    rows = (WIDTH * band.cameras[used][:, None] + np.arange(WIDTH)).ravel()
    columns = np.repeat(np.nonzero(used)[0], WIDTH)
    pulls = sparse.coo_array(
        (side[used][..., -1].ravel(), (rows, columns)), (WIDTH * count, len(used))
    )
    pulls, chart = sparse.vstack([pulls, corner[:, :-1, -1].T]), _chart(model.world_from_camera)
    cost, fitted = corner[:, -1, -1].sum(), len(band.observations)
    noise = np.sqrt(max(cost, 0) / max(2 * fitted - 3 * len(sample.landmarks), 1))
    return Linearised((chart.T @ hessian @ chart).tocsr(), (chart.T @ pulls).tocsr(), cost, noise)


def motion_prior(
    poses: Float[np.ndarray, "n 4 4"], share: float, angle: float, ordered: bool = True
) -> sparse.csr_array:
    """Rows that hold each step to this share of a usual one's length, and each turn to this angle.

    They keep a chain whole where no track does, and hold the first pose. Images in no order step
    from the nearest earlier one, since ties between any two would fill the factor.
    """
    centres, parent = poses[:, :3, 3], np.arange(len(poses) - 1)
    for image in () if ordered else range(1, len(poses)):
        parent[image - 1] = np.sum((centres[:image] - centres[image]) ** 2, 1).argmin()
    steps = centres[1:] - centres[parent]
    lengths = np.linalg.norm(steps, axis=1)
    sigma = share * (np.maximum(lengths, np.median(lengths)) + 1e-9)[:, None, None]
    before, after, eye = poses[parent, :3, :3], poses[1:, :3, :3], np.eye(3)
    rows = np.zeros((len(poses), 6, 2 * WIDTH))
    rows[1:, :3, :3], rows[1:, :3, WIDTH : WIDTH + 3] = -eye / sigma, eye / sigma
    rows[1:, :3, 3:6] = np.cross(steps[:, None], before.mT).mT / sigma
    rows[1:, 3:, 3:6], rows[1:, 3:, WIDTH + 3 : WIDTH + 6] = -before / angle, after / angle
    rows[0, :, :6] = np.diag([100 / sigma.min()] * 3 + [1e3] * 3)
    ends = np.c_[np.r_[0, parent], np.r_[1, 1 : len(poses)]]
    columns = (WIDTH * ends[..., None] + np.arange(WIDTH)).reshape(len(poses), -1)
    return _rows(
        rows.reshape(-1, 2 * WIDTH), np.repeat(columns, 6, 0), WIDTH * len(poses) + len(SHARED)
    )


def by_centres(rows: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " c"]:
    """A vector over the system's columns that has these entries for the centres."""
    return np.r_[np.pad(rows, ((0, 0), (0, WIDTH - 3))).ravel(), np.zeros(len(SHARED))]


@jit
def _reduced(x: Local) -> schur.Blocks:
    return schur.reduce_tile(x, jnp.zeros((), x.lens.dtype))[0]


def _chart(world_from_camera: Float[np.ndarray, "n 4 4"]) -> sparse.csr_array:
    """From a move of each centre and a turn of each camera's axes, to the adjuster's step."""
    blocks = np.tile(np.eye(WIDTH), (len(world_from_camera), 1, 1))
    blocks[:, :3, :3], blocks[:, 3:6, 3:6] = -world_from_camera[:, :3, :3].mT, -np.eye(3)
    order = np.arange(len(blocks) + 1)
    own = sparse.bsr_array((blocks, order[:-1], order))
    return sparse.block_diag([own, sparse.eye_array(len(SHARED))], "csr")


def _unknowns(system: Linearised, cameras: CameraModel) -> tuple[sparse.sparray, sparse.sparray]:
    """How the cameras' unknowns move the system's columns, and the rows of their priors."""
    count, size = len(cameras), system.hessian.shape[0]
    poses = (WIDTH * np.arange(count)[:, None] + np.arange(6)).reshape(-1, 1)
    moves, priors = [_rows(np.ones(poses.shape), poses, size)], [sparse.csr_array((0, len(poses)))]
    for term in (term for term in OWN + SHARED if not cameras.is_fixed(term)):
        columns, freedom = np.unique(system.column(term)), cameras.freedom[term]
        owner = np.arange(len(columns)) * freedom.varies()
        owner = ranks(cameras.group) if freedom.sharing == "group" and term in OWN else owner
        moves.append(
            sparse.csr_array((np.ones(len(owner)), (owner, columns)), (owner.max() + 1, size))
        )
        rows = [sparse.eye_array(owner.max() + 1) / freedom.sigma]
        if owner.max() + 1 == count:
            rows.append(_rows(*cameras.ties(term)[::-1], count))
        priors.append(sparse.vstack(rows))
    return sparse.vstack(moves).T.tocsr(), sparse.block_diag(priors, "csr")


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """Row under row, each in its own `columns`."""
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))
