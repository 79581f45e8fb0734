"""What VGGT and Fast3R share on the way from keyframes to a submap's arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.networks.resample import sample

# A pair, the usual submap, and one with loop frames. Each size is one compiled program.
BATCH_SIZES = (2, 5, 7)
# A loss of c |error| - a log c is least at |error| = a / c, in a scene whose depths are near 1.
# This is the a of VGGT's training code. It has not been calibrated against trained weights.
ERROR_AT_UNIT_CONFIDENCE = 0.2
MAX_CONFIDENCE = 200.0
DEPTH_RANGE = (1e-6, 1e6)


class Embedding(NamedTuple):
    """One encoded keyframe, on the host."""

    tokens: Float[np.ndarray, "rows columns c"]
    image_size: tuple[int, int]
    """Width and height of the original image."""


class Batch(NamedTuple):
    """A submap's frames, followed by blank ones."""

    tokens: Float[np.ndarray, "f rows columns c"]
    valid: Bool[np.ndarray, " f"]
    image_size: Float[np.ndarray, "f 2"]
    pixels: Float[np.ndarray, "f k 2"]
    occupied: Bool[np.ndarray, "f k"]
    """Which slots of `pixels` hold a keypoint."""


def check_resolution(resolution: int, patch: int) -> int:
    """`resolution`, if it is a whole number of patches."""
    if resolution < patch or resolution % patch:
        raise Ec3rError(f"the resolution must be a positive multiple of {patch}, not {resolution}")
    return resolution


def pad_frames(
    embeddings: Sequence[Embedding],
    pixels: Float[np.ndarray, "n k 2"],
    occupied: Bool[np.ndarray, "n k"],
) -> Batch:
    """The frames and their rows of keypoints, padded to one of a few sizes."""
    count = len(embeddings)
    if not 0 < count <= len(pixels):
        raise Ec3rError(f"cannot decode {count} frames with hints for {len(pixels)}")
    if len({embedding.tokens.shape for embedding in embeddings}) > 1:
        sizes = ", ".join(sorted({"{}x{}".format(*e.image_size) for e in embeddings}))
        raise Ec3rError(f"the frames of a submap must have one shape, not {sizes}")
    size = next((size for size in BATCH_SIZES if size >= count), count + -count % 4)

    def padded(rows: np.ndarray, blank: int = 0) -> np.ndarray:
        return np.concatenate([rows, np.full((size - count, *rows.shape[1:]), blank, rows.dtype)])

    return Batch(
        padded(np.stack([embedding.tokens for embedding in embeddings])),
        np.arange(size) < count,
        padded(np.array([embedding.image_size for embedding in embeddings], np.float32), 1),
        padded(np.asarray(pixels[:count], np.float32)),
        padded(np.asarray(occupied[:count])),
    )


def rescale_pixels(pixels: Float[Array, "*n 2"], factor: Float[Array, "2"]) -> Float[Array, "*n 2"]:
    """The same points after the image's width and height are multiplied by `factor`."""
    return (pixels + 0.5) * jnp.broadcast_to(factor, pixels.shape) - 0.5


def usable_depth(
    depth: Array, raw_confidence: Array, further_error: Array | float = 0.0
) -> tuple[Array, Array]:
    """Depth and depth / sigma from a network's outputs; both are 0 where those are nonsense.

    A network cannot say less than 1, and says it for any error above `ERROR_AT_UNIT_CONFIDENCE`.
    So 1 means no knowledge. `further_error` is a share of the depth, and adds in squares.
    """
    usable = (depth > DEPTH_RANGE[0]) & (depth < DEPTH_RANGE[1]) & (raw_confidence > 1)
    excess = jnp.where(usable, raw_confidence - 1, 0)
    confidence = jnp.minimum(excess / ERROR_AT_UNIT_CONFIDENCE, MAX_CONFIDENCE)
    confidence *= jax.lax.rsqrt(1 + (confidence * further_error) ** 2)
    return jnp.where(usable, depth, 0), confidence


@jax.vmap
def depth_at_keypoints(
    depth: Float[Array, "h w"],
    confidence: Float[Array, "h w"],
    image_size: Float[Array, "2"],
    pixels: Float[Array, "k 2"],
    occupied: Bool[Array, " k"],
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Each frame's depth and confidence at pixels of its original image.

    Corners often lie on a step in depth, so the spread of the four neighbours counts as error.
    """
    occupied &= ((pixels >= -0.5) & (pixels <= image_size[None] - 0.5)).all(-1)
    pixels = jnp.where(occupied[:, None], pixels, 0)
    at = rescale_pixels(pixels, jnp.array(depth.shape[::-1], depth.dtype) / image_size)
    known = confidence > 0
    log_depth = jnp.log(jnp.where(known, depth, 1))
    variance = jnp.where(known, confidence, 1) ** -2
    moments = jnp.stack([jnp.ones_like(depth), log_depth, log_depth**2, variance], -1)
    sums = sample(jnp.where(known[..., None], moments, 0), at)
    occupied &= sums[:, 0] > 0.1
    sums = jnp.where(occupied[:, None], sums, 1)
    mean, square, variance = (sums[:, 1:] / sums[:, :1]).T
    sigma = jnp.sqrt(variance + jnp.maximum(square - mean**2, 0))
    return jnp.where(occupied, jnp.exp(mean), 0), jnp.where(occupied, 1 / sigma, 0)
