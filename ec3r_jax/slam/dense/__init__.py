"""Dense mapping: depth maps for posed keyframes, and one cloud from them."""

from ec3r_jax.slam.dense.delaunay import interpolate_depth
from ec3r_jax.slam.dense.fusion import fuse
from ec3r_jax.slam.dense.stereo import complete_depth

__all__ = ["complete_depth", "fuse", "interpolate_depth"]
