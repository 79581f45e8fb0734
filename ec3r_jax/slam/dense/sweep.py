"""One depth map, by a plane sweep with semi-global matching (Hirschmüller, 2008).

Images are compared pixel by pixel, but costs are kept for cells of 2x2 pixels. A cost is
1 - NCC over 3x3 cells.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8, UInt32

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
MATCH_SIGMA = 0.6
"""The error, in pixels, of a perfect match in one source, with that of the poses."""

Cells = Float[Array, "h w"]
Volume = Float[Array, "planes h w"]


@jax.jit
def sweep(
    reference: UInt8[Array, "2*h 2*w"],
    rays: Float[Array, "2 2*h 2*w"],
    sources: UInt8[Array, "n 2*h 2*w"],
    others: Others,
    inverse_range: Float[Array, "2"],
) -> tuple[Cells, Cells]:
    """Depth and confidence from grey images, between the least and greatest inverse depth."""
    least, step = inverse_range[0], (inverse_range[1] - inverse_range[0]) / (PLANES - 1)
    planes = least + step * jnp.arange(PLANES, dtype=jnp.float32)
    # Centred grey levels keep the variances accurate in float32.
    grey, rays = _by_cell(reference.astype(jnp.float32) - 128), _by_cell(rays)
    cost = _cost_volume(grey, rays, _pack(sources), others, planes)
    total = _semi_global(cost, _cell_sum(grey) / 4)
    best = total.argmin(0)
    plane = _refine(best, total, cost)
    inverse = least + step * plane
    parallax = _parallax(others, rays.mean(1), inverse, reference.shape)
    confidence = _quality(best, total, cost) * parallax / MATCH_SIGMA
    # A minimum at either end of the range says only that the surface is beyond it.
    known = (plane > 0.5) & (plane < PLANES - 1.5) & (confidence > 0)
    return jnp.where(known, 1 / inverse, 0), jnp.where(known, confidence, 0)


def _by_cell(image: Float[Array, "*b 2*h 2*w"]) -> Float[Array, "*b 4 h w"]:
    *batch, height, width = image.shape
    cells = image.reshape(*batch, height // 2, 2, width // 2, 2)
    return jnp.moveaxis(cells, (-3, -1), (-4, -3)).reshape(*batch, 4, height // 2, width // 2)


def _cell_sum(pixels: Float[Array, "4 h w"]) -> Cells:
    return pixels[0] + pixels[1] + pixels[2] + pixels[3]


def _shifts(padded: Array, radius: int) -> list[Array]:
    """The array without its border, moved to each place in a square window."""
    height, width = (size - 2 * radius for size in padded.shape)
    window = range(2 * radius + 1)
    return [padded[i : i + height, j : j + width] for i in window for j in window]


def _window_mean(cell_sums: Float[Array, "h+2 w+2"]) -> Cells:
    first, *rest = _shifts(cell_sums, 1)
    return sum(rest, first) / 36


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
    Line = tuple[Array, Array]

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


def _at(volume: Volume, plane: Array) -> Cells:
    return jnp.take_along_axis(volume, plane[None], 0, mode="clip")[0]


def _refine(best: Array, total: Volume, cost: Volume) -> Cells:
    """A fractional plane: the vertex of a parabola, averaged with those of the same surface."""

    def parabola(volume: Volume) -> tuple[Cells, Cells]:
        low, middle, high = (_at(volume, jnp.maximum(best + i, 0)) for i in (-1, 0, 1))
        return (low - high) / 2, jnp.maximum(low + high - 2 * middle, 0)

    def vertices() -> tuple[Array, Array]:
        # The penalties pull the regularised vertex to whole planes, so it only breaks ties.
        (slope, curvature), (pull, stiffness), tie = parabola(cost), parabola(total), 0.003
        offset = (slope + tie * pull / (stiffness + 1e-6)) / (curvature + tie)
        plane = best.astype(jnp.float32) + jnp.clip(offset, -1, 1)
        return jnp.pad(plane, radius, "edge"), jnp.pad(curvature + tie, radius)

    radius = SMOOTHING_RADIUS
    planes, weights = (_shifts(padded, radius) for padded in staged(best[0, 0] >= 0, vertices))
    own = planes[len(planes) // 2]
    weighted = norm = jnp.zeros_like(own)
    for plane, weight in zip(planes, weights, strict=True):
        weight = jnp.where(jnp.abs(plane - own) < 1.5, weight, 0)
        weighted, norm = weighted + weight * plane, norm + weight
    return weighted / norm


def _quality(best: Array, total: Volume, cost: Volume) -> Cells:
    """1 for a perfect match that no distant plane rivals."""
    distant = jnp.abs(jnp.arange(PLANES)[:, None, None] - best[None]) > 3
    margin = 1 - _at(total, best) / (jnp.where(distant, total, jnp.inf).min(0) + 1e-6)
    return jnp.clip(margin / 0.3, 0, 1) * jnp.clip(1 - _at(cost, best), 0.2, 1)


def _parallax(others: Others, rays: Array, inverse: Cells, shape: tuple[int, ...]) -> Cells:
    """How many pixels the matches move for a unit change in log depth, added in squares."""

    def squared(other: Others) -> Cells:
        a, b = (warp(other, rays, inverse * factor, shape) for factor in (1, 1.01))
        return jnp.where(a.inside, (a.x - b.x) ** 2 + (a.y - b.y) ** 2, 0)

    return 100 * jnp.sqrt(jax.vmap(squared)(others).sum(0))
