"""The cameras that a calibration file describes. Which of them took the images is not its job."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import yaml
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.inputs import calibration_text
from ec3r_jax.io.text import Row, read_lines, read_text, split_fields

MAX_BYTES = 8 * 2**20
MATRIX = ("camera_matrix", "k", "intrinsic_matrix", "mtx")
_STRUCTURED = re.compile(r"^[^#\n]*[:<{]", re.M)
_FORMS = (
    "OpenCV, ROS, Kalibr, EuRoC, KITTI, Replica, ORB-SLAM, COLMAP's cameras.txt, a 3x3 matrix,"
    " named values, or one line of fx fy cx cy [k1 k2 p1 p2 [k3]]"
)


class CameraFields(NamedTuple):
    """All that is said of one camera, extrinsics included, under the source's own keys.

    A key is found whatever its case and underscores. Of several keys, the first present counts.
    """

    place: str
    fields: dict[str, Any]

    def key(self, *keys: str) -> str | None:
        """The key as the source spells it."""
        present = {_plain(key): key for key in self.fields}
        return next((present[_plain(key)] for key in keys if _plain(key) in present), None)

    def word(self, *keys: str) -> str:
        """Empty if absent."""
        value = self.fields[key] if (key := self.key(*keys)) else ""
        return "" if isinstance(value, list | dict) else str(value).strip(' \n"')

    def numbers(self, *keys: str, count: int | None = None) -> Float[np.ndarray, " n"]:
        """A number, a list or a matrix, row by row. Without `count`, it may be absent."""
        if (key := self.key(*keys)) is None:
            if count is None:
                return np.zeros(0)
            raise Ec3rError(f"{self.place} lacks {keys[0]}")
        row = Row(f"{self.place}, {key}", _words(self.fields[key]))
        if count not in (None, len(row.fields)):
            raise Ec3rError(f"{row.place}: expected {count} numbers, found {len(row.fields)}")
        return np.array([row.number(column) for column in range(len(row.fields))])


def read_cameras(path: Path) -> dict[str, CameraFields]:
    """The file's cameras by their names in it, such as cam1 or P2. A lone one may have none."""
    text = _text(path)
    if re.search(r"^\s*P\d:", text, re.M) and not text.startswith("%YAML"):
        cameras = _kitti(path, text)
    elif pairs := calibration_text.named_values(text):
        cameras = _named(path, _unique(path, pairs))
    elif _STRUCTURED.search(text):
        cameras = _named(path, _document(path, text))
    else:
        cameras = _tabled(path)
    if not cameras:
        raise Ec3rError(f"{path} describes no camera in a known form: {_FORMS}")
    return cameras


def read_section(path: Path, name: str) -> CameraFields:
    """The part of a file under `name`, such as imu0, or else all that is at its top level."""
    text = _text(path)
    is_document = _STRUCTURED.search(text) and not calibration_text.named_values(text)
    document = _document(path, text) if is_document else None
    top = document if isinstance(document, dict) else {}
    own = top.get(name)
    return (
        CameraFields(f"{path}, {name}", own)
        if isinstance(own, dict)
        else CameraFields(str(path), top)
    )


def _text(path: Path) -> str:
    text = read_text(path, MAX_BYTES)
    return "\n".join(text.replace("\xa0", " ").replace("\x1a", "").splitlines()).strip()


def _tabled(path: Path) -> dict[str, CameraFields]:
    lines = read_lines(path)
    found = calibration_text.colmap_cameras(lines)
    if not found and (camera := calibration_text.tabled_camera(path, lines)):
        found = {"": camera}
    return {name: CameraFields(*camera) for name, camera in found.items()}


def _kitti(path: Path, text: str) -> dict[str, CameraFields]:
    lines = re.findall(r"^\s*(P\d):(.*)", text, re.M)
    return {
        name: CameraFields(f"{path}, {name}", {"projection_matrix": split_fields(numbers)})
        for name, numbers in _unique(path, lines).items()
    }


def _named(path: Path, document: Any) -> dict[str, CameraFields]:
    if not isinstance(document, dict):
        return {}
    top = CameraFields(str(path), document)
    if top.key("fl_x"):
        return {"": CameraFields(top.place, calibration_text.from_corner(top.place, document))}
    if _is_camera(top):
        return {"": top}
    cameras, document = {}, document | _orb_slam(document)
    for name, value in document.items():
        if re.fullmatch(r"[MK]\d", name):  # OpenCV's stereo calibration.
            own = {"camera_matrix": value, "distortion": document.get(f"D{name[1]}", [])}
            value = document | own
        if isinstance(value, dict) and _is_camera(found := CameraFields(f"{path}, {name}", value)):
            cameras[name] = found
    return cameras


def _orb_slam(document: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Camera.width holds for Camera1 and Camera2 too, but nothing of the lens does."""
    groups: dict[str, dict[str, Any]] = {}
    for key, value in document.items():
        if parts := re.fullmatch(r"(Camera\d?)\.(\w+)", key):
            groups.setdefault(parts[1], {})[parts[2].replace("type", "model")] = value
    shared = {
        k: v for k, v in groups.get("Camera", {}).items() if k in ("model", "width", "height")
    }
    return {name: shared | fields for name, fields in groups.items()}


def _is_camera(camera: CameraFields) -> bool:
    return camera.key("intrinsics", "fx", *MATRIX) is not None or bool(
        camera.key("f") and camera.key("cx")
    )


def _document(path: Path, text: str) -> Any:
    """XML, JSON or YAML as dictionaries and lists."""
    try:
        if text.startswith("<"):
            return _from_xml(ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", _printable(text))))
        if (bare := re.sub(r"^\s*//.*", "", text, flags=re.M)).lstrip().startswith("{"):
            # OpenCV writes whole numbers as "1.", which is not JSON.
            bare = re.sub(r"(?<=\d)\.(?=[\s,\]}])", ".0", bare)
            return json.loads(bare, object_pairs_hook=lambda pairs: _unique(path, pairs))
        # OpenCV's first line is not YAML. Nodes are taken as they are, so its tags do no harm.
        bare = re.sub(r"^%YAML.*", "", _printable(text), flags=re.M).expandtabs(4)
        bare = re.sub(r"^([\w.]+:)(?=\S)", r"\1 ", bare, flags=re.M)  # OpenCV needs no space.
        return _from_yaml(path, next(yaml.compose_all(bare, yaml.BaseLoader), None), {})
    except (ElementTree.ParseError, yaml.YAMLError, ValueError, RecursionError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise Ec3rError(f"{path} is not valid YAML, XML or JSON: {cause:.300}") from error


def _from_yaml(path: Path, node: Any, done: dict[int, Any]) -> Any:
    """`done` lets aliases share their value."""
    if id(node) in done:
        return done[id(node)]
    if isinstance(node, yaml.MappingNode):
        names = [key.value if isinstance(key, yaml.ScalarNode) else "" for key, _ in node.value]
        values = [_from_yaml(path, value, done) for _, value in node.value]
        done[id(node)] = _unique(path, list(zip(names, values, strict=True)))
    elif isinstance(node, yaml.SequenceNode):
        done[id(node)] = [_from_yaml(path, item, done) for item in node.value]
    else:
        return node and node.value
    return done[id(node)]


def _from_xml(element: ElementTree.Element) -> Any:
    return {child.tag: _from_xml(child) for child in element} or "".join(element.itertext())


def _unique(path: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if fields.setdefault(key, value) is not value and fields[key] != value:
            raise Ec3rError(f"{path} gives {key} twice")
    return fields


def _printable(text: str) -> str:
    """Without the bytes of a legacy code page, which can only be in comments and names."""
    return text.encode("utf-8", "replace").decode()


def _words(value: Any, depth: int = 2) -> list[str]:
    if isinstance(value, dict) and depth:
        return _words(value.get("data", "{...}"), depth)
    if isinstance(value, list) and depth:
        return [word for item in value for word in _words(item, depth - 1)]
    return ["[...]"] if isinstance(value, list | dict) else str(value).split()


def _plain(key: str) -> str:
    return key.lower().replace("_", "")
