"""Where an image shows the sky, which stereo would paint onto the planes of the skyline."""

import cv2
import numpy as np
from jaxtyping import Bool, UInt8

BRIGHTER = 80, 30
"""By how much lightness a grey sky, and a blue or burnt-out one, exceeds the lower half's."""
GREY, PALE_BLUE, DEEP_BLUE = 131, 120, 105
"""The most that each has of Lab's b, on which 128 is neutral."""
BURNT_OUT, DUSK = 245, 110
HORIZON, MAX_BELOW = 0.6, 0.05
"""A region with a greater share than that below this part of the image's height is a wall."""
MAX_ROUGHNESS = 8
"""The range of lightness among 3x3 pixels. A pale tower stands out from the sky by more."""
MIN_AREA = 0.001


def find_sky(lab: UInt8[np.ndarray, "h w 3"]) -> Bool[np.ndarray, "h w"]:
    """Smooth regions of a sky's colours that touch the top of an upright image and end high up."""
    light, yellow = np.ascontiguousarray(lab[..., 0]), lab[..., 2]
    excess = light - np.median(light[len(light) // 2 :: 4, ::4])
    alike = (excess > BRIGHTER[0]) & (yellow <= GREY)
    alike |= (excess > BRIGHTER[1]) & ((yellow <= PALE_BLUE) | (light > BURNT_OUT))
    alike |= (yellow <= DEEP_BLUE) & (light > DUSK)
    if not alike[0].any():
        return np.zeros_like(alike)
    square = np.ones((3, 3), np.uint8)
    smooth = cv2.morphologyEx(light, cv2.MORPH_GRADIENT, square) <= MAX_ROUGHNESS
    count, region = cv2.connectedComponents((alike & smooth).view(np.uint8), connectivity=4)
    parts = region, region[0], region[round(HORIZON * len(region)) :]
    area, top, below = (np.bincount(part.ravel(), minlength=count) for part in parts)
    is_sky = (top > 0) & (below < MAX_BELOW * area) & (area > MIN_AREA * region.size)
    inner = is_sky[region] & (region > 0)
    return alike & (cv2.dilate(inner.view(np.uint8), square, iterations=2) > 0)
