"""The container of glTF 2: a JSON document, its buffers, and the arrays in them."""

import base64
import contextlib
import json
import re
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from deepsphere_tf.io._meshes._polygons import check_count, check_indices

DRACO = "KHR_draco_mesh_compression"

_TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC3": 3}
# Extensions that we read, or that leave the surface as it is.
_ACCEPTED_EXTENSIONS = re.compile(
    rf"{DRACO}|KHR_mesh_quantization|_(materials|texture|lights|techniques)_"
)


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """Report the errors that an absent or mistyped JSON value causes as a damaged file."""
    try:
        yield
    except (
        LookupError, TypeError, AttributeError, OverflowError, RecursionError,
        struct.error, json.JSONDecodeError,
    ) as error:  # fmt: skip
        raise ValueError(
            f"the glTF file is damaged ({error!r}). Export or copy it again."
        ) from error


def unsupported_extension(extension: str) -> ValueError:
    return ValueError(
        f"it needs the glTF extension {extension}, which cannot be read here. "
        "Export the mesh without it."
    )


class GltfFile:
    """A `.gltf` or `.glb` file. `linked_files` has the contents of its links, by URI."""

    def __init__(self, data: bytes, linked_files: Mapping[str, bytes]) -> None:
        self._linked_files, self._buffers = linked_files, dict[int, memoryview]()
        self._binary_chunk = memoryview(b"")
        if data.startswith(b"glTF"):
            # A 12-byte header precedes a JSON chunk and a binary one, each with an 8-byte header.
            version, _, length = struct.unpack_from("<3I", data, 4)
            _check_version(version)
            data, self._binary_chunk = data[20 : 20 + length], memoryview(data)[28 + length :]
        text = data.decode(json.detect_encoding(data), "replace")
        self.document = json.loads(text.rstrip("\0"))
        _check_version(self.document.get("asset", {}).get("version", 2))
        for extension in self.document.get("extensionsRequired", []):
            if not _ACCEPTED_EXTENSIONS.search(extension):
                raise unsupported_extension(extension)

    def links(self) -> set[str]:
        """Return the URIs of the buffers that are stored in other files."""
        uris = {buffer.get("uri", "data:") for buffer in self.document.get("buffers", [])}
        return {uri for uri in uris if not uri.startswith("data:")}

    def item(self, kind: str, index: int) -> Any:
        """Return one entry of a list in the document, such as "meshes" or "nodes"."""
        if not 0 <= index < len(self.document[kind]):
            raise IndexError(f"{kind} has no number {index}")
        return self.document[kind][index]

    def view(self, index: int) -> memoryview:
        """Return the bytes of a buffer view."""
        view = self.item("bufferViews", index)
        return _checked_slice(
            self._buffer(view["buffer"]), view.get("byteOffset", 0), view["byteLength"]
        )

    def array(self, index: int, kind: str) -> np.ndarray:
        """Return an accessor's values: `(count, 1)` for `SCALAR`, and `(count, 3)` for `VEC3`."""
        accessor = self.item("accessors", index)
        if accessor["type"] != kind:
            raise ValueError(f"expected accessor {index} to be {kind}. Found {accessor['type']!r}.")
        count, width, dtype = accessor["count"], _WIDTHS[kind], _TYPES[accessor["componentType"]]
        check_count("vertices or faces", count * width // 3)
        if "bufferView" in accessor:
            values = self._rows(accessor, count, width, dtype)
        else:
            values = np.zeros((count, width), dtype)
        if sparse := accessor.get("sparse"):
            indices, values = sparse["indices"], values.copy()
            rows = self._rows(indices, sparse["count"], 1, _TYPES[indices["componentType"]])[:, 0]
            check_indices(rows, count)
            values[rows] = self._rows(sparse["values"], sparse["count"], width, dtype)
        if accessor.get("normalized") and kind == "VEC3" and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(dtype).max, -1)
        return values

    def _rows(self, accessor: dict[str, Any], count: int, width: int, dtype: str) -> np.ndarray:
        size = np.dtype(dtype).itemsize
        stride = self.item("bufferViews", accessor["bufferView"]).get("byteStride") or width * size
        if stride < width * size or count < 0:
            raise IndexError(f"{count} rows, {stride} bytes apart")
        length = (count - 1) * stride + width * size if count else 0
        data = _checked_slice(
            self.view(accessor["bufferView"]), accessor.get("byteOffset", 0), length
        )
        return np.ndarray((count, width), dtype, data, strides=(stride, size))

    def _buffer(self, index: int) -> memoryview:
        if index not in self._buffers:
            buffer = self.item("buffers", index)
            data: bytes | memoryview = self._binary_chunk
            if uri := buffer.get("uri"):
                embedded = uri.startswith("data:")
                data = (
                    base64.b64decode(uri.partition(",")[2]) if embedded else self._linked_files[uri]
                )
            _checked_slice(memoryview(data), 0, buffer.get("byteLength", 0))
            self._buffers[index] = memoryview(data)
        return self._buffers[index]


def _check_version(version: object) -> None:
    if not str(version).startswith("2"):
        raise ValueError(f"its glTF version is {version!r}, but only version 2 can be read.")


def _checked_slice(data: memoryview, start: int, length: int) -> memoryview:
    if not 0 <= start <= start + length <= len(data):
        raise ValueError(
            f"the file or its .bin is truncated or damaged: it claims {length} bytes from byte "
            f"{start} of a buffer that has {len(data)}."
        )
    return data[start : start + length]
