"""ROS 1 and ROS 2 bags, through the optional package rosbags."""

import heapq
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.calibration_files import CameraFields
from ec3r_jax.io.images import UnreadableImage, list_files
from ec3r_jax.io.ros_images import to_rgb
from ec3r_jax.slam.records import Capture

REORDER = 8
"""An image may be recorded this many places later than its stamp puts it."""
_IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
_REPAIRS = {".bag": "rosbag reindex", ".mcap": "mcap recover", ".db3": "sqlite3's .recover"}

Warn = Callable[[str], None]


class Topic(NamedTuple):
    type: str
    messages: int


class Bag(NamedTuple):
    path: Path
    topics: dict[str, Topic]
    """Those that have messages."""


def is_bag(path: Path) -> bool:
    return bool(_parts(path))


def open_bag(path: Path) -> Bag:
    topics: dict[str, Topic] = {}
    for part in _parts(path):
        with _reader(part) as reader:
            for c in reader.connections:
                before = topics[c.topic].messages if c.topic in topics else 0
                topics[c.topic] = Topic(c.msgtype, before + c.msgcount)
    return Bag(path, {name: topic for name, topic in sorted(topics.items()) if topic.messages})


def image_topic(bag: Bag, wanted: str | None) -> str:
    """The wanted topic, with or without its first slash, or else the only one of images."""
    names = _of_type(bag, *_IMAGES)
    if not names:
        raise Ec3rError(
            f"{bag.path} holds no images; its topics: {', '.join(bag.topics) or 'none'}"
        )
    found = [name for name in names if wanted is None or name.strip("/") == wanted.strip("/")]
    if len(found) == 1:
        return found[0]
    fault = "several image topics" if wanted is None else f"no images on {wanted}"
    choices = ", ".join(f"{name} ({bag.topics[name].messages} images)" for name in names)
    raise Ec3rError(f"{bag.path} has {fault}; give as the topic one of {choices}")


def read_images(bag: Bag, topic: str, chosen: slice, warn: Warn) -> Iterator[tuple[int, Capture]]:
    """The chosen images with their numbers, counted in the order of their stamps."""
    where, shape = f"{topic} in {bag.path}", None
    ordered = enumerate(_in_order(messages(bag, topic, warn), where, warn))
    for number, (time, message) in islice(ordered, chosen.start, chosen.stop, chosen.step):
        try:
            image = to_rgb(message, f"an image of {where}")
        except UnreadableImage as error:
            warn(f"skipped a frame: {error}")
            continue
        shape = shape or image.shape
        if image.shape == shape:
            yield number, Capture(time, image)
        else:
            warn(f"skipped the images of {where} that differ in size from the first")


def camera_info(bag: Bag, topic: str, warn: Warn) -> CameraFields:
    """The first CameraInfo for the images on `topic`."""
    name = _info_topic(bag, topic)
    with closing(messages(bag, name, warn)) as stream:
        _, info = next(stream, (0.0, None))
    if info is None:
        raise Ec3rError(f"{bag.path} has no readable message on {name}")
    d, k, p = (np.array(getattr(info, n if hasattr(info, n) else n.upper())) for n in "dkp")
    fields = {"distortion_model": info.distortion_model, "distortion": d.tolist()}
    if "image_rect" in topic and p.any():
        k, fields = p.reshape(3, 4)[:, :3], {}
    k, roi = k.reshape(3, 3), info.roi
    k[:2, 2] -= roi.x_offset, roi.y_offset
    size = [roi.width or info.width, roi.height or info.height]
    return CameraFields(f"{name} in {bag.path}", fields | {"K": k.tolist(), "resolution": size})


def messages(bag: Bag, topic: str, warn: Warn) -> Generator[tuple[float, Any]]:
    """A topic's messages as recorded, with their header's stamp, or if it is 0 the bag's."""
    for part in _parts(bag.path):
        with _reader(part) as reader:
            deserialise = _deserialiser(part)
            connections = [c for c in reader.connections if c.topic == topic]
            records = reader.messages(connections) if connections else iter(())
            for connection, recorded, data in _until_damage(records, part, warn):
                try:
                    message = deserialise(data, connection.msgtype)
                except Exception:
                    warn(f"skipped the damaged messages on {topic} in {part}")
                    continue
                stamp = message.header.stamp
                yield (stamp.sec * 10**9 + stamp.nanosec or recorded) / 10**9, message


def _parts(path: Path) -> list[Path]:
    """What rosbags is to open. A ROS 2 recording that was killed has files but no metadata."""
    if not path.is_dir():
        return [path] if path.suffix.lower() in _REPAIRS else []
    files = list_files(path, (".db3", ".mcap"))
    if (path / "metadata.yaml").is_file() and (files or list_files(path, (".zstd",))):
        return [path]
    return files


@contextmanager
def _reader(path: Path) -> Iterator[Any]:
    try:
        from rosbags import rosbag1, rosbag2
    except ImportError as error:
        raise Ec3rError(f"{path} is a ROS bag, which needs: pip install 'ec3r-jax[ros]'") from error
    try:
        reader = rosbag1.Reader(path) if _is_ros1(path) else rosbag2.Reader(path)
        reader.open()
    except PermissionError as error:
        raise Ec3rError(f"{path} may not be read") from error
    except Exception as error:  # Damage surfaces as any error of rosbags, SQLite or a codec.
        files = list_files(path, tuple(_REPAIRS)) if path.is_dir() else [path]
        repair = _REPAIRS[files[0].suffix.lower()] if files else "ros2 bag reindex"
        raise Ec3rError(
            f"{path} cannot be read as a ROS bag ({str(error).rstrip('.'):.200}); if it is cut"
            f" short, {repair} can rescue it"
        ) from error
    with closing(reader):
        yield reader


def _is_ros1(path: Path) -> bool:
    return path.suffix.lower() == ".bag" and not path.is_dir()


def _deserialiser(path: Path) -> Callable[[bytes, str], Any]:
    """By the standard definitions: old bags carry none, and these messages have not changed."""
    from rosbags.typesys import Stores, get_typestore

    if _is_ros1(path):
        return get_typestore(Stores.ROS1_NOETIC).deserialize_ros1
    return get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr


def _until_damage(records: Iterator[Any], path: Path, warn: Warn) -> Iterator[Any]:
    try:
        yield from records
    except Exception:
        warn(f"{path} is cut short or damaged; used the messages before the damage")


def _in_order(
    stamped: Iterator[tuple[float, Any]], where: str, warn: Warn
) -> Iterator[tuple[float, Any]]:
    numbered = ((time, i, message) for i, (time, message) in enumerate(stamped))
    waiting, latest = sorted(islice(numbered, REORDER)), -np.inf
    while waiting:
        arrived = next(numbered, None)
        time, _, message = (
            heapq.heappushpop(waiting, arrived) if arrived else heapq.heappop(waiting)
        )
        if time > latest:
            latest = time
            yield time, message
        else:
            fault = "repeat an earlier one" if time == latest else "go back in time"
            warn(f"skipped the images of {where} whose stamps {fault}")


def _of_type(bag: Bag, *types: str) -> list[str]:
    return [name for name, topic in bag.topics.items() if topic.type in types]


def _info_topic(bag: Bag, topic: str) -> str:
    names, image = _of_type(bag, _CAMERA_INFO), PurePosixPath(topic.removesuffix("/compressed"))
    for beside in (str(image / "camera_info"), str(image.parent / "camera_info")):
        if beside in names:
            return beside
    if len(names) == len(_of_type(bag, *_IMAGES)) == 1:
        return names[0]
    raise Ec3rError(f"{bag.path} has no CameraInfo beside {topic}; give a calibration file")
