"""What the tracker knows about a submap's keyframes and their neighbours."""

from collections.abc import Sequence

import numpy as np

from ec3r_jax.core.keyframes import hints_of
from ec3r_jax.core.submap import CameraEstimate, Hints
from ec3r_jax.runtime.trees import stacked
from ec3r_jax.settings import Params
from ec3r_jax.sfm.tiling import TILE_CAMERAS
from ec3r_jax.slam.mapping.keyframes import Keyframes, Link, Nodes


def gather_hints(
    params: Params,
    keyframes: Keyframes,
    nodes: Nodes,
    members: list[int],
    chain: list[int],
    links: Sequence[Link],
    estimate: CameraEstimate,
) -> Hints:
    """Hints for the submap of `members`, in the frame and unit of the last keyframe of `chain`.

    `chain` is a run of consecutive keyframes, and each link ties one of them to an older keyframe.
    The older side is placed by the link, not by the graph, which may have drifted. The tracks that
    a link matches get one number.
    """
    sides = [keyframes.around(link.earlier, 1, 1) for link in links]
    involved = [*chain, *(i for side in sides for i in side)]
    world_from_camera = dict(
        zip(involved, keyframes.world_from_camera(nodes, involved), strict=True)
    )
    local_from_world = np.linalg.inv(world_from_camera[chain[-1]])
    placed = {i: local_from_world @ world_from_camera[i] for i in reversed(chain)}
    renamed: dict[int, int] = {}
    for link, side in zip(links, sides, strict=True):
        local_from_earlier = placed[link.keyframe] @ link.keyframe_from_earlier
        local_from_world = local_from_earlier @ np.linalg.inv(world_from_camera[link.earlier])
        placed = {i: local_from_world @ world_from_camera[i] for i in side} | placed
        old = keyframes[link.earlier].points.track[link.earlier_slots]
        new = keyframes[link.keyframe].points.track[link.slots]
        renamed |= dict(zip(old.tolist(), new.tolist(), strict=True))

    rows = list(dict.fromkeys([*members, *(link.keyframe for link in links), *placed]))
    rows = rows[:TILE_CAMERAS]
    points = stacked([keyframes[i].points for i in rows])
    track = points.track.astype(int)
    matched = np.isin(track, list(renamed))
    track[matched] = [renamed[number] for number in track[matched].tolist()]
    return hints_of(
        params, estimate, np.stack([placed[i] for i in rows]), points._replace(track=track)
    )
