"""How much the last adjustment makes of each observation and of the lens's prior.

A run calls these on the host, and its replay under a derivative.
"""

from jaxtyping import Float

from ec3r_jax.arrays import AnyArray
from ec3r_jax.settings import Params

THRESHOLDS = (
    *("refinement_pixels", "patch_variance", "track_weight", "anchor_weight"),
    *("distortion_sigma", "centre_sigma", "shutter_sigma"),
)
"""The fields of `Params` that nothing reads before the refinement."""
ANCHOR, TRACKED = -1.0, -2.0
"""In place of a variance: where a patch was taken, and a position that only tracking gave."""


def observation_weights(params: Params, variance: AnyArray) -> AnyArray:
    """From the variance of each patch's alignment, in squared pixels."""
    where = variance.__array_namespace__().where
    aligned = params.patch_variance / (params.patch_variance + variance.clip(min=0))
    unaligned = where(variance == ANCHOR, params.anchor_weight, params.track_weight)
    return where(variance < 0, unaligned, aligned)


def lens_sigmas(params: Params) -> tuple[Float[AnyArray, ""], ...]:
    """For the lens vector after its focal length. The centre's is a share of the longer side."""
    radial, centre = params.distortion_sigma, params.centre_sigma
    return radial, radial / 2, centre, centre, params.shutter_sigma
