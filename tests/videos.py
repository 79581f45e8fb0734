"""Small videos, encoded on the spot."""

from fractions import Fraction

import av
import numpy as np

CORNER = np.zeros((64, 96, 3), np.uint8)
CORNER[:32, :32] = (220, 120, 40)


def record(path, frames, times=None, codec="libx264", pixels="yuv420p", prepare=None):
    options = {"movflags": "faststart"} if path.suffix == ".mp4" else {}
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, 25, {"x265-params": "log-level=none"})
        stream.height, stream.width = frames[0].shape[:2]
        stream.pix_fmt, stream.codec_context.time_base = pixels, Fraction(1, 1000)
        if prepare:
            prepare(stream)
        for i, image in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(image, "rgb24")
            frame.pts = times[i] if times else 40 * i
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def difference(capture, image):
    return np.abs(capture.image.astype(int) - image).mean()
