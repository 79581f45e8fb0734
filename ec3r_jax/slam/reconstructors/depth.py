"""A reconstructor for a depth sensor that is registered to the colour camera."""

from collections.abc import Sequence
from typing import Any

import cv2
import jax
import jaxlie
import numpy as np

from ec3r_jax.slam.reconstructors.base import Hints, Submap
from ec3r_jax.slam.reconstructors.geometric import Geometric
from ec3r_jax.slam.records import Capture

CONFIDENCE = 100.0
EDGE = 0.05
"""Where depth changes by this share within three pixels, it is not to be trusted."""


class SensorDepth:
    """Cameras come from the tracks, since the focal length is unknown; depth from the sensor.

    A keyframe without a depth map keeps its triangulated depths and is left to stereo.
    """

    quick = True

    def encode(self, capture: Capture) -> np.ndarray:
        size = capture.image.shape[1::-1]
        if capture.depth is None:
            return np.broadcast_to(np.float32(0), size[::-1])
        depth = cv2.resize(capture.depth, size, interpolation=cv2.INTER_NEAREST_EXACT)
        depth = np.nan_to_num(depth.astype(np.float32), posinf=0, neginf=0)
        spread = cv2.morphologyEx(depth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
        return np.where(spread < EDGE * depth, depth, 0)

    def decode(self, embeddings: Sequence[Any], hints: Hints) -> Submap:
        sparse, dense = Geometric().decode(embeddings, hints), np.stack(embeddings)
        limit = np.array(dense.shape[:0:-1]) - 1
        x, y = np.clip(np.rint(hints.pixels[: len(dense)]).astype(int), 0, limit).transpose(2, 0, 1)
        sensed = dense[np.arange(len(dense))[:, None], y, x] * (hints.track[: len(dense)] >= 0)
        depth, confidence = map(np.asarray, (sparse.keypoint_depth, sparse.keypoint_confidence))
        both = (sensed > 0) & (depth > 0) & (confidence > 0)
        if not both.any():
            return sparse
        ratios = sensed[both] / depth[both]
        metres = np.quantile(ratios, 0.5, weights=confidence[both], method="inverted_cdf")
        units = np.array([1, 1, 1, 1, metres, metres, metres], np.float32)
        poses = np.asarray(sparse.submap_from_camera.wxyz_xyz) * units
        return sparse._replace(
            submap_from_camera=jaxlie.SE3(jax.device_put(poses)),
            keypoint_depth=np.where(sensed > 0, sensed, depth * metres),
            keypoint_confidence=np.where(sensed > 0, CONFIDENCE, confidence),
            depth=dense,
            confidence=np.float32(CONFIDENCE) * (dense > 0),
        )
