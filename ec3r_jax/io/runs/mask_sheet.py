"""found_masks.png: some of the views, with what was masked in red."""

import cv2
import numpy as np

from ec3r_jax.slam.results import Result

_COLUMNS, _ROWS, _WIDTH = 4, 3, 360
_TINT = np.array([255, 0, 0])


def draw_masks(result: Result) -> bytes | None:
    """The PNG file, or None unless the run has masked something by itself."""
    causes = {finding.cause for finding in result.quality.findings} if result.quality else set()
    views = [view for view in result.views if view.mask is not None and view.frame >= 0]
    if not (views and causes & {"overlay", "moving_object"}):
        return None
    height = round(_WIDTH * views[0].image.shape[0] / views[0].image.shape[1])
    chosen = views[:: -(-len(views) // (_COLUMNS * _ROWS))]
    tiles = np.zeros((-(-len(chosen) // _COLUMNS) * _COLUMNS, height, _WIDTH, 3), np.uint8)
    for tile, view in zip(tiles, chosen, strict=False):
        image = np.asarray(view.image)
        image = np.where(np.asarray(view.mask)[..., None], image, (image + _TINT) // 2)
        tile[:] = cv2.resize(image.astype(np.uint8), (_WIDTH, height), interpolation=cv2.INTER_AREA)
        cv2.putText(tile, f"frame {view.frame}", (6, 20), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (255,) * 3)
    sheet = np.vstack([np.hstack(row) for row in tiles.reshape(-1, _COLUMNS, *tiles.shape[1:])])
    return cv2.imencode(".png", cv2.cvtColor(sheet, cv2.COLOR_RGB2BGR))[1].tobytes()
