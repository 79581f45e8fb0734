"""ROS 1 and ROS 2 bags, through the optional package rosbags."""

import heapq
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from ec3r_jax.errors import Ec3rError, Warn
from ec3r_jax.io.inputs.bag_salvage import Record, scan
from ec3r_jax.io.inputs.calibration_files import CameraFields
from ec3r_jax.io.inputs.images import UnreadableImage, list_files, list_images
from ec3r_jax.io.inputs.ros_images import is_depth, to_rgb
from ec3r_jax.slam.captures import Capture

REORDER = 8
"""An image may be recorded this many places later than its stamp puts it."""
_IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
_ROS1, _ROS2 = (".bag", ".bag.active"), (".db3", ".mcap")


class Topic(NamedTuple):
    type: str
    messages: int


class Part(NamedTuple):
    """A file, or a ROS 2 folder with its metadata."""

    path: Path
    indexed: bool
    counts: Counter[tuple[str, str]]
    """Of messages, by topic and type."""


class Bag(NamedTuple):
    path: Path
    parts: list[Part]
    topics: dict[str, Topic]
    """Those that have messages."""


class _Unopenable(Ec3rError):
    """What rosbags refuses."""


def is_bag(path: Path) -> bool:
    if not path.is_dir():
        return path.name.lower().endswith(_ROS1 + _ROS2)
    if (path / "metadata.yaml").is_file():
        return bool(bag_files(path))
    return bool(list_files(path, _ROS2)) and not list_images(path)


def bag_files(folder: Path) -> list[Path]:
    """Those of a ROS 2 folder that hold its messages."""
    return list_files(folder, (*_ROS2, ".zstd"))


def open_bag(path: Path) -> Bag:
    """A recording that was killed lacks its metadata or its index, and is read file by file."""
    try:
        parts = [_indexed(path)]
    except _Unopenable:
        files = list_files(path, _ROS2) if path.is_dir() else [path]
        parts = [_salvaged(file) for file in files]
        if not any(part.counts for part in parts):
            raise
    counts = sorted(sum((part.counts for part in parts), Counter[tuple[str, str]]()).items())
    return Bag(path, parts, {name: Topic(kind, count) for (name, kind), count in counts})


def topics_of_type(bag: Bag, *types: str) -> list[str]:
    return [name for name, topic in bag.topics.items() if topic.type in types]


def depth_topics(bag: Bag) -> list[str]:
    """By the first message of each."""

    def holds_depth(topic: str) -> bool:
        with closing(messages(bag, topic, lambda _: None)) as stream:
            return next((is_depth(message, topic) for _, message in stream), False)

    return list(filter(holds_depth, topics_of_type(bag, *_IMAGES)))


def image_topic(bag: Bag, wanted: str | None) -> str:
    """The wanted topic, with or without its first slash, or else the only one of images."""
    names = topics_of_type(bag, *_IMAGES)
    if not names:
        raise Ec3rError(
            f"{bag.path} holds no images; its topics: {', '.join(bag.topics) or 'none'}"
        )
    if wanted is None and names[1:]:
        depth = depth_topics(bag)
        names = [name for name in names if name not in depth] or names
    found = [name for name in names if wanted is None or name.strip("/") == wanted.strip("/")]
    if len(found) == 1:
        return found[0]
    fault = "several image topics" if wanted is None else f"no images on {wanted}"
    choices = ", ".join(f"{name} ({bag.topics[name].messages} images)" for name in names)
    raise Ec3rError(f"{bag.path} has {fault}; give as the topic one of {choices}")


def read_images(bag: Bag, topic: str, chosen: slice, warn: Warn) -> Iterator[tuple[int, Capture]]:
    """The chosen images with their numbers, counted in the order of their stamps."""
    where, shape = f"{topic} in {bag.path}", None
    ordered = enumerate(ordered_messages(bag, topic, warn))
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
    for part in bag.parts:
        deserialise = _deserialiser(part.path)
        for record in _records(part, topic, warn):
            try:
                message = deserialise(record.data, record.type)
            except Exception:
                warn(f"skipped the damaged messages on {topic} in {part.path}")
                continue
            stamp = message.header.stamp
            yield (stamp.sec * 10**9 + stamp.nanosec or record.recorded) / 10**9, message


def ordered_messages(bag: Bag, topic: str, warn: Warn) -> Iterator[tuple[float, Any]]:
    """As `messages`, in the order of their stamps."""
    where, stamped = f"{topic} in {bag.path}", messages(bag, topic, warn)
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


def _indexed(path: Path) -> Part:
    counts: Counter[tuple[str, str]] = Counter()
    with _reader(path) as reader:
        for connection in reader.connections:
            counts[connection.topic, connection.msgtype] += connection.msgcount
    return Part(path, True, counts)


def _salvaged(file: Path) -> Part:
    with suppress(_Unopenable):
        return _indexed(file)
    counts: Counter[tuple[str, str]] = Counter()
    with suppress(Exception):
        for record in scan(file):
            counts[record.topic, record.type] += 1
    return Part(file, False, counts)


def _records(part: Part, topic: str, warn: Warn) -> Iterator[Record]:
    """Damage surfaces as any error of rosbags, SQLite or a codec."""
    damaged = f"{part.path} is cut short or damaged; used the messages before the damage"
    try:
        if not part.indexed:
            warn(damaged)
            yield from (record for record in scan(part.path) if record.topic == topic)
            return
        with _reader(part.path) as reader:
            if connections := [c for c in reader.connections if c.topic == topic]:
                for connection, recorded, data in reader.messages(connections):
                    yield Record(topic, connection.msgtype, recorded, data)
    except Exception:
        warn(damaged)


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
    except Exception as error:
        raise _Unopenable(f"{path} is not a ROS bag, or is too damaged: {error!s:.200}") from error
    with closing(reader):
        yield reader


def _is_ros1(path: Path) -> bool:
    return path.name.lower().endswith(_ROS1) and not path.is_dir()


def _deserialiser(path: Path) -> Callable[[bytes, str], Any]:
    """By the standard definitions: old bags carry none, and these messages have not changed."""
    from rosbags.typesys import Stores, get_typestore

    if _is_ros1(path):
        return get_typestore(Stores.ROS1_NOETIC).deserialize_ros1
    return get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr


def _info_topic(bag: Bag, topic: str) -> str:
    names = topics_of_type(bag, _CAMERA_INFO)
    image = PurePosixPath(topic.removesuffix("/compressed"))
    for beside in (str(image / "camera_info"), str(image.parent / "camera_info")):
        if beside in names:
            return beside
    if len(names) == len(topics_of_type(bag, *_IMAGES)) - len(depth_topics(bag)) == 1:
        return names[0]
    raise Ec3rError(f"{bag.path} has no CameraInfo beside {topic}; give a calibration file")
