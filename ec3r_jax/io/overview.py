"""overview.png: the largest segment's cloud and trajectory from three sides."""

from io import BytesIO
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from ec3r_jax.slam.records import Cloud, Result

_WIDTH, _HEIGHT, _BANNER, _SIDE = 1500, 900, 40, 540
_MAX_POINTS = 1_000_000
_BACKGROUND = (28, 40, 66)
_PATH, _KEYFRAME, _START = "#ff4d4d", "#4dc3ff", "#5cff7a"


class _Eye(NamedTuple):
    """A pinhole view of the world. Nothing nearer than `near` is drawn."""

    axes: Float[np.ndarray, "3 3"]
    """Columns: right, down and forward."""
    position: Float[np.ndarray, "3"]
    near: float
    focal: float
    centre: Float[np.ndarray, "2"]

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local = (points - self.position) @ self.axes
        depth = np.where(local[..., 2] > self.near, local[..., 2], np.nan)
        return self.focal * local[..., :2] / depth[..., None] + self.centre, depth


def draw_overview(result: Result) -> bytes:
    """The PNG file: a view from behind the cameras, one from above, and one camera's own."""
    posed = result.segment == 0
    poses = result.world_from_camera[posed].astype(float)
    keyframes = poses[result.is_keyframe[posed]]
    step = len(result.clouds[0].points) // _MAX_POINTS + 1
    cloud = Cloud(
        result.clouds[0].points[::step].astype(float), _brightened(result.clouds[0].colours[::step])
    )
    centres = poses[:, :3, 3]
    right, down, forward = _level_axes(poses)
    reach = _reach(cloud.points, centres)
    # A ceiling would hide everything from a viewer above it.
    low = cloud.points @ down > (centres @ down).min() - 0.35 * reach
    open_top = Cloud(cloud.points[low], cloud.colours[low]) if 2 * low.sum() > len(low) else cloud

    figure = Figure((_WIDTH / 100, (_HEIGHT + _BANNER) / 100), 100)
    figure.set_facecolor(tuple(np.divide(_BACKGROUND, 255)))
    figure.text(0.008, 0.979, _summary(result), color="white", size=12, va="center")
    main, side = (_WIDTH - _SIDE, _HEIGHT), (_SIDE, _HEIGHT // 2)
    for title, tilt, corner, size in (
        ("from behind", 42, (0, 0), main),
        ("from above", 90, (main[0], side[1]), side),
    ):
        sin, cos = np.sin(np.radians(tilt)), np.cos(np.radians(tilt))
        axes = np.stack([right, cos * down - sin * forward, cos * forward + sin * down], 1)
        eye = _framed(axes, open_top.points, centres, reach, size)
        panel = _panel(figure, corner, _splat(eye, open_top, size), title)
        _draw_cameras(panel, eye, centres, keyframes, 0.035 * reach)
    middle, camera = poses[len(poses) // 2], result.intrinsics
    focal = 0.8 * camera.fx * min(side[0] / camera.width, side[1] / camera.height)
    eye = _Eye(middle[:3, :3], middle[:3, 3], 0.02 * reach, focal, np.divide(side, 2))
    _panel(figure, (main[0], 0), _splat(eye, cloud, side), "from the middle frame")
    file = BytesIO()
    figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
    return file.getvalue()


def _summary(result: Result) -> str:
    posed = result.segment == 0
    parts = [
        f"{posed.sum()} of {len(posed)} frames",
        f"{(posed & result.is_keyframe).sum()} keyframes",
        f"{len(result.clouds[0].points):,} points",
        f"focal length {result.intrinsics.fx:.0f} px"
        + ("" if result.intrinsics.focal_observable else " (a guess)"),
    ]
    if len(result.clouds) > 1:
        parts.append(f"largest of {len(result.clouds)} segments")
    return "   ·   ".join(parts)


def _brightened(colours: np.ndarray) -> np.ndarray:
    """Lifts a dark scene until its median is mid-grey."""
    median = np.median(colours[::50]) if len(colours) else 128
    gamma = np.log(0.45) / np.log(np.clip(median / 255, 0.2, 0.45))
    return np.round(255 * np.linspace(0, 1, 256) ** gamma).astype(np.uint8)[colours]


def _level_axes(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Right, down and forward. People seldom roll a camera, so down is normal to its x axes."""
    x, y, z = (poses[:, :3, i] for i in range(3))
    down = np.linalg.solve(x.T @ x / len(x) + 0.003 * np.eye(3), y.mean(0) + 1e-3 * y[0])
    down /= np.linalg.norm(down)
    heading = z.mean(0) if np.linalg.norm(z.mean(0)) > 0.3 else z[0]
    right = np.cross(down, heading)
    if np.linalg.norm(right) < 1e-3:
        right = np.cross(down, np.eye(3)[np.abs(down).argmin()])
    right /= np.linalg.norm(right)
    return right, down, np.cross(right, down)


def _reach(points: np.ndarray, centres: np.ndarray) -> float:
    """The usual distance from a point to the nearest camera: the scene's unit of length."""
    if not len(points):
        return float(np.ptp(centres, axis=0).max()) or 1.0
    points, centres = points[:: len(points) // 1000 + 1], centres[:: len(centres) // 200 + 1]
    return float(np.median(np.linalg.norm(points[:, None] - centres, axis=-1).min(1))) or 1.0


def _framed(
    axes: np.ndarray, points: np.ndarray, centres: np.ndarray, reach: float, size: tuple[int, int]
) -> _Eye:
    """An eye that sees every camera and all but the outermost points."""
    points = points[:: len(points) // 20_000 + 1] if len(points) else centres

    def bounds(of_points: np.ndarray, of_centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.nanpercentile(np.concatenate([of_points, of_centres]), [1.5, 98.5], axis=0)
        return np.minimum(low, of_centres.min(0)), np.maximum(high, of_centres.max(0))

    low, high = bounds(points @ axes, centres @ axes)
    distance = 2 * max(float(np.linalg.norm(high - low)), 0.2 * reach)
    position = axes @ (low + high) / 2 - distance * axes[:, 2]
    eye = _Eye(axes, position, 0.1 * distance, 1.0, np.zeros(2))
    low, high = bounds(eye.project(points)[0], eye.project(centres)[0])
    focal = 0.88 * float((size / np.maximum(high - low, 0.2 * reach / distance)).min())
    return eye._replace(focal=focal, centre=np.divide(size, 2) - focal * (low + high) / 2)


def _splat(eye: _Eye, cloud: Cloud, size: tuple[int, int]) -> UInt8[np.ndarray, "h w 3"]:
    """Draws each point as a 2x2 square, the nearest on top, and closes the small gaps."""
    width, height = size
    pixels, depth = eye.project(cloud.points)
    inside = ((pixels >= 0) & (pixels < (width - 1, height - 1))).all(1)
    order = np.flatnonzero(inside)[np.argsort(depth[inside], kind="stable")]
    cells = pixels[order].astype(int) @ (1, width)
    nearest = np.full(width * height, len(order))
    for offset in (0, 1, width, width + 1):
        np.minimum.at(nearest, cells + offset, np.arange(len(order)))
    ranks = nearest.reshape(height, width)
    drawn = ranks < len(order)
    gaps = ndimage.binary_closing(drawn, np.ones((5, 5))) & ~drawn
    ranks = np.where(gaps, ndimage.minimum_filter(ranks, 5), ranks)
    return np.concatenate([cloud.colours[order], np.array([_BACKGROUND], np.uint8)])[ranks]


def _panel(figure: Figure, corner: tuple[int, int], image: np.ndarray, title: str) -> Axes:
    height, width = image.shape[:2]
    box = np.divide([*corner, width, height], [_WIDTH, _HEIGHT + _BANNER] * 2)
    panel = figure.add_axes((box[0], box[1], box[2], box[3]), xticks=[], yticks=[])
    panel.imshow(image, interpolation="none")
    panel.autoscale(False)
    panel.spines[:].set_color("#555555")
    label = {"facecolor": figure.get_facecolor(), "edgecolor": "none"}
    panel.text(10, 12, title, color="#cccccc", size=10, va="top", bbox=label)
    return panel


def _draw_cameras(
    panel: Axes, eye: _Eye, centres: np.ndarray, keyframes: np.ndarray, size: float
) -> None:
    a, b, c, d, apex = (-0.6, -0.45, 1), (0.6, -0.45, 1), (0.6, 0.45, 1), (-0.6, 0.45, 1), (0, 0, 0)
    outline = size * np.array([a, b, c, d, a, apex, b, c, apex, d])
    for pose in keyframes[:: len(keyframes) // 40 + 1]:
        pixels = eye.project(outline @ pose[:3, :3].T + pose[:3, 3])[0]
        panel.plot(*pixels.T, color=_KEYFRAME, linewidth=0.6)
    path = eye.project(centres)[0]
    panel.plot(*path.T, color=_PATH, linewidth=1.5)
    panel.plot(*path[0], "o", color=_START, markersize=6)
