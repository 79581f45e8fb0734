"""A small textured room and a path around it, for the demo and for tests.

Lengths are metres. The origin is the middle of the room and y points down, so a camera at the
identity is upright.
"""

import math
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from scipy.spatial.transform import Rotation

WALLS = ((-3.0, -1.4, -2.5), (3.0, 1.4, 2.5))
"""The room's least and greatest corners."""
BOXES = (
    ((0.4, 0.3, 1.6), (1.6, 1.4, 2.5)),
    ((-1.7, -0.4, 1.9), (-0.7, 1.4, 2.5)),
    ((2.1, 0.0, -1.1), (3.0, 1.4, 0.3)),
    ((-0.6, 0.4, -2.2), (0.8, 1.4, -1.6)),
    ((-2.7, 0.2, -1.4), (-2.0, 1.4, -0.4)),
    ((-3.0, -0.8, 0.3), (-2.6, -0.1, 1.4)),
)
_COLOURS = (
    (175, 168, 155),
    (185, 100, 90),
    (90, 125, 180),
    (100, 160, 105),
    (190, 160, 85),
    (145, 105, 165),
    (90, 160, 165),
)
_FLOOR_COLOUR = (135, 108, 88)
_TEXELS_PER_METRE = 128
_MARGIN = 2
# Supersampling raises the focal length to this, at which a far wall's texels are about a sample.
_SAMPLING_FOCAL = 750
_NEAR = 1e-3


class _Face(NamedTuple):
    """The rectangle `origin + s * edges[0] + t * edges[1]`, for s and t from 0 to 1."""

    origin: np.ndarray
    edges: np.ndarray
    normal: np.ndarray
    texels: tuple[int, int]
    atlas_row: int


def render(
    world_from_camera: Float[np.ndarray, "4 4"], focal: float, width: int, height: int
) -> tuple[UInt8[np.ndarray, "h w 3"], Float[np.ndarray, "h w"]]:
    """The RGB image and the z depth seen by a centred pinhole camera inside the room."""
    pose = np.asarray(world_from_camera, float)
    samples = min(max(2, math.ceil(_SAMPLING_FOCAL / focal)), 6)
    _, u, v = _cast(pose, samples * focal, samples * width, samples * height)
    fine = cv2.remap(_scene()[1], u, v, cv2.INTER_LINEAR)
    image = cv2.resize(fine, (width, height), interpolation=cv2.INTER_AREA)
    inverse = _cast(pose, focal, width, height)[0]
    return image, np.divide(1, inverse, out=np.zeros_like(inverse), where=inverse > 0)


def loop_path(frames: int) -> Float[np.ndarray, "n 4 4"]:
    """World-from-camera poses that circle the room once, looking across it, bobbing and rolling.

    The pose after the last would be the first again.
    """
    a = 2 * np.pi * np.arange(frames) / frames
    poses = np.tile(np.eye(4), (frames, 1, 1))
    poses[:, :3, 3] = np.stack([-1.3 * np.sin(a), 0.2 * np.sin(2 * a) - 0.1, -np.cos(a)], 1)
    yaw, pitch, roll = a + 0.15 * np.sin(2 * a), 0.12 * np.sin(3 * a) - 0.15, 0.1 * np.sin(2 * a)
    poses[:, :3, :3] = Rotation.from_euler("YXZ", np.stack([yaw, pitch, roll], 1)).as_matrix()
    return poses


def _cast(
    pose: np.ndarray, focal: float, width: int, height: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's inverse depth and place in the atlas."""
    k = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
    pixel_from_world = k @ pose[:3, :3].T
    nearest, u, v = np.zeros((3, height, width), np.float32)
    for face in _scene()[0]:
        if face.normal @ (pose[:3, 3] - face.origin) <= _NEAR:
            continue
        pixel_from_face = pixel_from_world @ np.stack([*face.edges, face.origin - pose[:3, 3]], 1)
        x0, y0, x1, y1 = _bounds(pixel_from_face, width, height)
        if x0 >= x1 or y0 >= y1:
            continue
        x, y = np.arange(x0, x1, dtype=np.float32), np.arange(y0, y1, dtype=np.float32)[:, None]
        face_from_pixel = np.linalg.inv(pixel_from_face).astype(np.float32)
        s, t, inverse = (a * x + (b * y + c) for a, b, c in face_from_pixel)
        with np.errstate(divide="ignore", invalid="ignore"):
            s, t = s / inverse, t / inverse
        window = np.s_[y0:y1, x0:x1]
        hit = (np.maximum(abs(s - 0.5), abs(t - 0.5)) <= 0.5001) & (inverse > nearest[window])
        np.copyto(nearest[window], inverse, where=hit)
        np.copyto(u[window], s * face.texels[0] + _MARGIN, where=hit)
        np.copyto(v[window], t * face.texels[1] + (face.atlas_row + _MARGIN), where=hit)
    return nearest, u, v


def _bounds(pixel_from_face: np.ndarray, width: int, height: int) -> tuple[int, int, int, int]:
    """The window of the image that holds the part of a face in front of the camera."""
    corners = np.array([[0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]) @ pixel_from_face.T
    outline = [p for p in corners if p[2] > _NEAR]
    for p, q in zip(corners, np.roll(corners, 1, 0), strict=True):
        if (p[2] > _NEAR) != (q[2] > _NEAR):
            outline.append(p + (q - p) * (_NEAR - p[2]) / (q[2] - p[2]))
    if not outline:
        return 0, 0, 0, 0
    pixels = np.array([p[:2] / p[2] for p in outline])
    (x0, y0), (x1, y1) = np.clip([pixels.min(0) - 1, pixels.max(0) + 2], 0, (width, height))
    return int(x0), int(y0), int(x1), int(y1)


@cache
def _scene() -> tuple[list[_Face], np.ndarray]:
    """The faces, and their textures stacked into one atlas."""
    random = np.random.default_rng(0)
    faces, textures, row = [], [], 0
    for corners, colour in zip((WALLS, *BOXES), _COLOURS, strict=True):
        low, high = np.array(corners)
        for axis, side in np.ndindex(3, 2):
            edges = np.delete(np.diag(high - low), axis, 0)
            origin = low + side * np.diag(high - low)[axis]
            normal = np.eye(3)[axis] * (2 * side - 1) * (-1 if corners is WALLS else 1)
            columns, rows = (round(length * _TEXELS_PER_METRE) for length in edges.sum(1))
            faces.append(_Face(origin, edges, normal, (columns, rows), row))
            is_floor = corners is WALLS and (axis, side) == (1, 1)
            base = np.multiply(_FLOOR_COLOUR if is_floor else colour, (0.85, 1.05, 0.95)[axis])
            border = 2 * _MARGIN + 1
            textures.append(texture(random, base, columns + border, rows + border))
            row += len(textures[-1])
    width = max(t.shape[1] for t in textures)
    padded = [np.pad(t, ((0, 0), (0, width - t.shape[1]), (0, 0))) for t in textures]
    return faces, np.concatenate(padded)


def texture(random: np.random.Generator, base: np.ndarray, width: int, height: int) -> np.ndarray:
    """Tilted patches of three sizes around one base colour, under smooth noise."""
    canvas = np.full((height, width, 3), base.astype(np.uint8))
    for size, cover in ((64, 1.2), (24, 0.45), (9, 0.14)):
        for _ in range(math.ceil(cover * width * height / size**2)):
            centre = random.uniform(0, (width, height)).tolist()
            sides = random.uniform(0.5 * size, 1.4 * size, 2).tolist()
            corners = cv2.boxPoints((centre, sides, random.uniform(0, 90)))
            colour = np.clip(base + random.uniform(-85, 85) + random.normal(0, 11, 3), 10, 245)
            sixteenths = (16 * corners).astype(np.int32)
            cv2.fillConvexPoly(canvas, sixteenths, colour.tolist(), cv2.LINE_AA, shift=4)
    noisy = canvas.astype(np.float32)
    for cell in (4, 12):
        noise = random.normal(0, 6, (height // cell + 2, width // cell + 2)).astype(np.float32)
        noisy += cv2.resize(noise, (width, height), interpolation=cv2.INTER_CUBIC)[..., None]
    return np.clip(cv2.GaussianBlur(noisy, (0, 0), 0.6), 0, 255).astype(np.uint8)
