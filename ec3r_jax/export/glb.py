"""A coloured mesh as binary glTF 2.0."""

import json
import struct
from typing import BinaryIO

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from ec3r_jax.io.ply import MAKER
from ec3r_jax.surface.triangles import Mesh

_UINT16, _UINT32, _FLOAT = 5123, 5125, 5126
_VERTICES, _INDICES = 34962, 34963
_UNLIT = "KHR_materials_unlit"


def write_glb(file: BinaryIO, mesh: Mesh, upright_from_world: Float[np.ndarray, "3 3"]) -> None:
    """The vertices stay in the world's frame, under a node that turns them so that y is up."""
    points = np.ascontiguousarray(mesh.vertices.points, "<f4")
    colours = np.full((len(points), 4), 65535, "<u2")
    colours[:, :3] = _linear_tones()[mesh.vertices.colours]
    arrays = points, colours, np.ascontiguousarray(mesh.faces, "<u4")
    starts = np.cumsum([0, *(array.nbytes for array in arrays)]).tolist()
    bounds = {"min": points.min(0).tolist(), "max": points.max(0).tolist()}
    accessors = [
        {"componentType": _FLOAT, "type": "VEC3", "count": len(points), **bounds},
        {"componentType": _UINT16, "type": "VEC4", "count": len(points), "normalized": True},
        {"componentType": _UINT32, "type": "SCALAR", "count": mesh.faces.size},
    ]
    primitive = {"attributes": {"POSITION": 0, "COLOR_0": 1}, "indices": 2, "material": 0}
    material = {"doubleSided": True, "pbrMetallicRoughness": {"metallicFactor": 0}}
    document = {
        "asset": {"generator": MAKER, "version": "2.0"},
        "extensionsUsed": [_UNLIT],
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [
            {"mesh": 0, "rotation": Rotation.from_matrix(upright_from_world).as_quat().tolist()}
        ],
        "meshes": [{"primitives": [primitive]}],
        "materials": [material | {"extensions": {_UNLIT: {}}}],
        "accessors": [accessor | {"bufferView": i} for i, accessor in enumerate(accessors)],
        "bufferViews": [
            {"buffer": 0, "byteOffset": starts[i], "byteLength": arrays[i].nbytes, "target": target}
            for i, target in enumerate((_VERTICES, _VERTICES, _INDICES))
        ],
        "buffers": [{"byteLength": starts[-1]}],
    }
    text = json.dumps(document).encode()
    text += b" " * (-len(text) % 4)
    file.write(struct.pack("<4sII", b"glTF", 2, 28 + len(text) + starts[-1]))
    file.write(struct.pack("<I4s", len(text), b"JSON") + text)
    file.write(struct.pack("<I4s", starts[-1], b"BIN"))
    for array in arrays:
        file.write(array.data)


def _linear_tones() -> np.ndarray:
    """glTF's vertex colours are linear light, not sRGB."""
    tone = np.linspace(0, 1, 256)
    return np.rint(65535 * np.where(tone > 0.04045, ((tone + 0.055) / 1.055) ** 2.4, tone / 12.92))
