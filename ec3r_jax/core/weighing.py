"""How much the last adjustment makes of each observation and of the lens's prior.

A run calls these on the host, and its replay and `core.slam` under a derivative.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ec3r_jax.geometry import gates
from ec3r_jax.runtime.arrays import AnyArray
from ec3r_jax.settings import Params

THRESHOLDS = (
    *("refinement_pixels", "patch_variance", "track_weight", "anchor_weight"),
    *("distortion_sigma", "centre_sigma", "shutter_sigma"),
)
"""The fields of `Params` that nothing reads before the refinement."""
SLACK, HOLD = 300.0, 3.0
"""A point's prior is so many times as wide as its inverse range, if it shows parallax and if not.

A narrow one keeps whatever bend the chain had. Without one, a camera that only turns drifts off.
"""
COARSE_PIXELS = 2.0
ANCHOR, TRACKED = -1.0, -2.0
"""In place of a variance: where a patch was taken, and a position that only tracking gave."""


def observation_weights(params: Params, variance: AnyArray) -> AnyArray:
    """From the variance of each patch's alignment, in squared pixels."""
    where = variance.__array_namespace__().where
    aligned = params.patch_variance / (params.patch_variance + variance.clip(min=0))
    unaligned = where(variance == ANCHOR, params.anchor_weight, params.track_weight)
    return where(variance < 0, unaligned, aligned)


def lens_sigmas(params: Params, side: AnyArray) -> dict[str, Float[AnyArray, ""]]:
    """Of the terms other than the focal length, for images whose longer side is this."""
    radial, centre = params.distortion_sigma, params.centre_sigma * side
    return {
        "k1": radial,
        "k2": radial / 2,
        "cx": centre,
        "cy": centre,
        "readout": params.shutter_sigma,
    }


def loop_weights(
    params: Params, evidence: Float[Array, "n 3"], gate_width: Array | float
) -> Float[Array, " n"]:
    """From each loop's share of inliers, their number, and the similarity of its places."""
    limits = jnp.stack([params.loop_ratio, params.loop_inliers, params.local_similarity])
    return params.loop_weight * gates.above(evidence, limits[None], gate_width).prod(1)
