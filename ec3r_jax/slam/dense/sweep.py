"""One depth map, by a plane sweep with semi-global matching (Hirschmüller, 2008).

Images are compared pixel by pixel, but costs are kept for cells of 2x2 pixels. A cost is
1 - NCC over 3x3 cells.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8, UInt32

from ec3r_jax.arrays import AnyArray
from ec3r_jax.compilation import jit_images
from ec3r_jax.slam.dense.grid import Others, read, staged, warp

PLANES = 48
NOISE_VARIANCE = 1.0
"""In grey levels squared. A window with less contrast than this matches nothing."""
UNSEEN_COST = 0.7
STEP_PENALTY = 0.3
JUMP_PENALTY = 4.0
EDGE_CONTRAST = 10.0
"""A change in grey level that halves the jump penalty."""
COLUMN_WEIGHT = 0.3
SMOOTHING_RADIUS = 2
CLEAR_MARGIN = 0.3
"""A minimum that beats every distant plane by this fraction is beyond doubt."""
MIN_LIKENESS = 0.2
"""The quality of a blank window whose depth comes from its surroundings."""
MATCH_SIGMA = 0.6
"""The error, in pixels, of a perfect match in one source, with that of the poses."""
_TIE_CURVATURE = 0.003

Cells = Float[Array, "h w"]
Line = tuple[Float[Array, "planes m"], Float[Array, " m"]]
Volume = Float[Array, "planes h w"]


@jit_images
def sweep(
    reference: UInt8[AnyArray, "2*h 2*w"],
    rays: Float[AnyArray, "2 2*h 2*w"],
    sources: UInt8[AnyArray, "n 2*h 2*w"],
    others: Others,
    inverse_range: Float[AnyArray, "2"],
) -> tuple[Cells, Cells]:
    """Depth and confidence from grey images, between the least and greatest inverse depth."""
    # Even steps in inverse depth would be too coarse for the far scene in the wide sources.
    least, most = jnp.sqrt(inverse_range)
    step = (most - least) / (PLANES - 1)
    planes = (least + step * jnp.arange(PLANES, dtype=jnp.float32)) ** 2
    # Centred grey levels keep the variances accurate in float32.
    grey, rays = _by_cell(reference.astype(jnp.float32) - 128), _by_cell(rays)
    cost = _cost_volume(grey, rays, _pack(sources), others, planes)
    total = _semi_global(cost, _cell_sum(grey) / 4)
    plane, curvature, quality = _minimum(total, cost)
    plane = _smooth(plane, curvature)
    inverse = (least + step * plane) ** 2
    parallax = _parallax(others, rays.mean(1), inverse, reference.shape)
    confidence = quality * parallax / MATCH_SIGMA
    # A minimum at either end of the range says only that the surface is beyond it.
    known = (plane > 0.5) & (plane < PLANES - 1.5) & (confidence > 0)
    return jnp.where(known, 1 / inverse, 0), jnp.where(known, confidence, 0)


def _by_cell(image: Float[Array, "*b 2*h 2*w"]) -> Float[Array, "*b 4 h w"]:
    *batch, height, width = image.shape
    cells = image.reshape(*batch, height // 2, 2, width // 2, 2)
    return jnp.moveaxis(cells, (-3, -1), (-4, -3)).reshape(*batch, 4, height // 2, width // 2)


def _cell_sum(pixels: Float[Array, "4 h w"]) -> Cells:
    return pixels[0] + pixels[1] + pixels[2] + pixels[3]


def _window_mean(cell_sums: Float[Array, "h+2 w+2"]) -> Cells:
    rows = cell_sums[:-2] + cell_sums[1:-1] + cell_sums[2:]
    return (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 36


def _pack(images: UInt8[Array, "n y x"]) -> UInt32[Array, "n y x"]:
    """Each pixel with its right, lower and diagonal neighbours, so that sampling is one read."""
    p = jnp.pad(images.astype(jnp.uint32), [(0, 0), (0, 1), (0, 1)])
    return p[:, :-1, :-1] | p[:, :-1, 1:] << 8 | p[:, 1:, :-1] << 16 | p[:, 1:, 1:] << 24


def _bilinear(packed: UInt32[Array, "y x"], x: Array, y: Array) -> Array:
    column, row = jnp.floor(x), jnp.floor(y)
    word = read(packed, column, row).astype(jnp.int32)
    a, b, c, d = ((word >> shift & 255).astype(jnp.float32) for shift in (0, 8, 16, 24))
    top, bottom = a + (x - column) * (b - a), c + (x - column) * (d - c)
    return top + (y - row) * (bottom - top)


def _cost_volume(grey: Array, rays: Array, packed: Array, others: Others, planes: Array) -> Volume:
    border = [(0, 0), (1, 1), (1, 1)]
    grey, rays = jnp.pad(grey, border, "edge"), jnp.pad(rays, [(0, 0), *border], "edge")
    mean = _window_mean(_cell_sum(grey))
    variance = _window_mean(_cell_sum(grey**2)) - mean**2 + NOISE_VARIANCE

    def against(inverse: Array, source: Array, other: Others) -> Cells:
        def sample() -> Array:
            at = warp(other, rays.reshape(2, -1), inverse, source.shape)
            return jnp.where(at.inside, _bilinear(source, at.x, at.y) - 128, jnp.nan)

        # NaN marks what the source does not see, and spreads to every window that touches it.
        seen = staged(other.limit > 0, sample).reshape(grey.shape)
        sums = staged(other.limit > 0, lambda: [_cell_sum(v) for v in (seen, seen**2, seen * grey)])
        level, square, product = map(_window_mean, sums)
        spread = variance * (square - level**2 + NOISE_VARIANCE)
        ncc = (product - level * mean) * jax.lax.rsqrt(spread)
        return jnp.where(jnp.isnan(ncc), UNSEEN_COST, jnp.clip(1 - ncc, 0, 1))

    def at_plane(inverse: Array) -> Cells:
        """The two best sources count most, since the point may be hidden from the others."""
        first = second = jnp.ones_like(mean)
        total = jnp.zeros_like(mean)
        for cost in jax.lax.map(lambda pair: against(inverse, *pair), (packed, others)):
            first, second = jnp.minimum(first, cost), jnp.clip(cost, first, second)
            total += cost
        return ((first + second) / 2 + total / len(packed)) / 2

    return jax.lax.map(at_plane, planes)


def _semi_global(cost: Volume, grey: Cells) -> Volume:
    """Along columns, then along the rows of that result: every cell hears from every other."""
    columns = _both_ways(cost.transpose(1, 0, 2), grey).transpose(1, 0, 2)
    mixed = cost + COLUMN_WEIGHT * (columns - cost)
    return _both_ways(mixed.transpose(2, 0, 1), grey.T).transpose(1, 2, 0)


def _both_ways(cost: Float[Array, "l planes m"], grey: Float[Array, "l m"]) -> Array:
    """The sum of the cheapest paths from either end of the first axis."""

    def advance(before: Line, line: Line) -> tuple[Line, Array]:
        path, least = before[0], before[0].min(0)
        jump = STEP_PENALTY + JUMP_PENALTY / (1 + jnp.abs(line[1] - before[1]) / EDGE_CONTRAST)
        padded = jnp.concatenate([path[:1], path, path[-1:]])
        step = jnp.minimum(padded[2:], padded[:-2]) + STEP_PENALTY
        path = line[0] + jnp.minimum(jnp.minimum(path, step), (least + jump)[None]) - least[None]
        return (path, line[1]), path

    start = (jnp.zeros_like(cost[0]), grey[0])
    forth, back = (jax.lax.scan(advance, start, (cost, grey), reverse=r)[1] for r in (False, True))
    return forth + back


def _minimum(total: Volume, cost: Volume) -> tuple[Cells, Cells, Cells]:
    """The best fractional plane, the cost's curvature there, and a quality from 0 to 1."""
    best = total.argmin(0, keepdims=True)
    around = jnp.clip(best + jnp.arange(-1, 2)[:, None, None], 0, PLANES - 1)
    totals, costs = (
        jnp.take_along_axis(v, around, 0, mode="promise_in_bounds") for v in (total, cost)
    )
    (pull, stiffness), (slope, curvature) = _parabola(*totals), _parabola(*costs)
    # The penalties draw the regularised vertex to whole planes, so it only breaks ties.
    curvature += _TIE_CURVATURE
    offset = (slope + _TIE_CURVATURE * pull / (stiffness + 1e-6)) / curvature
    distant = jnp.abs(jnp.arange(PLANES)[:, None, None] - best) > 3
    margin = 1 - totals[1] / (jnp.where(distant, total, jnp.inf).min(0) + 1e-6)
    quality = jnp.clip(margin / CLEAR_MARGIN, 0, 1) * jnp.clip(1 - costs[1], MIN_LIKENESS, 1)
    return best[0].astype(jnp.float32) + jnp.clip(offset, -1, 1), curvature, quality


def _parabola(low: Cells, middle: Cells, high: Cells) -> tuple[Cells, Cells]:
    """The downhill slope and the curvature, whose ratio is the offset of the vertex."""
    return (low - high) / 2, jnp.maximum(low + high - 2 * middle, 0)


def _smooth(plane: Cells, weight: Cells) -> Cells:
    """The weighted mean over the nearby cells that lie on the same surface."""
    side = 2 * SMOOTHING_RADIUS + 1
    padded = jnp.pad(plane, SMOOTHING_RADIUS), jnp.pad(weight, SMOOTHING_RADIUS)

    def add(i: Array, sums: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
        other, trust = (
            jax.lax.dynamic_slice(p, (i // side, i % side), plane.shape) for p in padded
        )
        trust = jnp.where(jnp.abs(other - plane) < 1.5, trust, 0)
        return sums[0] + trust * other, sums[1] + trust

    weighted, norm = jax.lax.fori_loop(0, side**2, add, (jnp.zeros_like(plane),) * 2)
    return weighted / norm


def _parallax(others: Others, rays: Array, inverse: Cells, shape: tuple[int, ...]) -> Cells:
    """How many pixels the matches move for a unit change in log depth, added in squares."""

    def squared(other: Others) -> Cells:
        a, b = (warp(other, rays, inverse * factor, shape) for factor in (1, 1.01))
        return jnp.where(a.inside, (a.x - b.x) ** 2 + (a.y - b.y) ** 2, 0)

    return 100 * jnp.sqrt(jax.vmap(squared)(others).sum(0))
