"""The continuous part of a run, as one pure function of its parameters and inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ec3r_jax.core import weighing
from ec3r_jax.core.frames import References, Shutter, frame_pose
from ec3r_jax.core.keyframes import cloud_of
from ec3r_jax.core.registration import PosedPoints
from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry import rigid
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.gradients.keyframes import through_graph
from ec3r_jax.gradients.recording import FrameRecord, Inputs, Record
from ec3r_jax.gradients.refined import through_adjustment
from ec3r_jax.runtime.compilation import jit
from ec3r_jax.runtime.trees import row_of
from ec3r_jax.settings import Params
from ec3r_jax.solvers.implicit import recomputed
from ec3r_jax.solvers.kernels import cauchy
from ec3r_jax.solvers.levenberg_marquardt import Termination
from ec3r_jax.solvers.pose import Correspondences, squared_error


class Replayed(NamedTuple):
    """The largest segment. Frames and keyframes are padded as in the record."""

    world_from_camera: Float[Array, "n 4 4"]
    posed: Bool[Array, " n"]
    points: Float[Array, "m k 3"]
    """The keyframes' keypoints in the world."""
    point_weights: Float[Array, "m k"]
    """1 for a point in the map, 0 for one with too little confidence."""
    camera: Camera
    inconsistency: Float[Array, ""]
    """A loss without ground truth: the mean Cauchy cost, at a scale of one pixel, of each frame's
    matches with a keyframe that it was not fitted to."""


@jit
def replay(
    record: Record,
    params: Params,
    inputs: Inputs | None = None,
    gate_width: Array | float = 0.1,
    iterations: Array | int = 50,
) -> Replayed:
    """Recomputes the trajectory and the map from a record.

    `inputs` default to `record.inputs`. Thresholds are sigmoids `gate_width` times as wide as
    their value; at 0 they are the run's own steps. No solver takes more than `iterations`.
    """
    inputs = record.inputs if inputs is None else inputs
    termination = Termination(iterations, 4 * jnp.finfo(record.scan.dtype).eps)
    if record.adjustment is None:
        keyframes = through_graph(record, params, inputs, gate_width, termination)
    elif inputs.submaps is None and inputs.edge_weights is None:
        keyframes = through_adjustment(record, params, inputs, gate_width, termination)
    else:
        raise Ec3rError(
            "refinement ends at the same minimum whatever the submaps and edge weights were, so"
            " their gradient is zero; record with refine=False to differentiate by them"
        )

    points, shutter = keyframes.points, Shutter(keyframes.readout, record.scan)
    references = References.of(points, record.frames.velocity[record.keyframe_frame], shutter)

    def pairs_with(row: Array, frame: FrameRecord) -> Correspondences:
        camera = row_of(points.camera, row)
        if frame.camera is not None:
            camera = frame.camera.shifted(row_of(record.points.camera, row), camera)
        seen = shutter.rays(camera, frame.pixels, frame.velocity)
        return references.pairs(row, seen, frame.track, frame.posed)

    @recomputed
    def pose(row: tuple[Array, FrameRecord, Array]) -> tuple[Array, Array, Array]:
        index, frame, scores = row
        is_keyframe = record.keyframe_frame[frame.keyframe] == index
        pairs = pairs_with(frame.keyframe, frame._replace(posed=frame.posed & ~is_keyframe))
        guess = frame.camera_from_keyframe
        fitted = frame_pose(params, pairs, scores, guess, gate_width, termination)
        world_from_camera = rigid.compose(keyframes.poses[frame.keyframe], rigid.inverse(fitted))
        checks = pairs_with(frame.neighbour, frame)
        motion = rigid.compose(rigid.inverse(world_from_camera), keyframes.poses[frame.neighbour])
        cost = cauchy(squared_error(motion, checks), 1.0)
        return world_from_camera, jnp.sum(checks.weight * cost), checks.weight.sum()

    frames = record.frames
    frames = frames if inputs.frame_pixels is None else frames._replace(pixels=inputs.frame_pixels)
    rows = jnp.arange(len(frames.posed)), frames, inputs.match_scores
    poses, costs, counts = jax.lax.map(pose, rows)
    cloud, weights = cloud_of(params, PosedPoints(keyframes.poses, points), gate_width)
    inconsistency = costs.sum() / jnp.maximum(counts.sum(), 1)
    weights *= record.points.track >= 0
    return Replayed(poses, frames.posed, cloud, weights, keyframes.camera, inconsistency)


def pathwise(record: Record) -> tuple[str, ...]:
    """The fields of `Params` through which the trajectory of this record has a derivative.

    `jax.grad` gives 0 for the others, and for the prior of a part of the lens that is held.
    """
    names = ["match_score", "inlier_pixels", "kernel_pixels"]
    if record.graph is None:
        return (*names, *weighing.THRESHOLDS)
    names += ["min_confidence", "registration_tolerance"]
    is_loop = np.asarray(record.graph.kind) == 2
    if is_loop.any():
        names += ["loop_weight", "loop_ratio", "loop_inliers"]
    if np.any(np.asarray(record.graph.evidence)[is_loop, 2] <= 1):
        names.append("local_similarity")
    return tuple(names)
