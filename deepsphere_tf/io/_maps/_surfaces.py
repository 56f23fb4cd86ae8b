"""Values on the cortex, from GIFTI and FreeSurfer files, at their places on its sphere."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import StrPath, optional_module, unique_names
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io import _meshes as meshes
from deepsphere_tf.samplings import Points, to_lat_lon

ON_SURFACE = "vertices of a surface"
"""The `featureType` of a data set whose points a model should keep."""

_MEASURES = "thickness|curv|sulc|area|volume|jacobian_white|avg_curv|myelin"
_OF_FREESURFER = re.compile(rf"[lr]h\.({_MEASURES}|.+\.annot|.+\.mg[hz])")
_OF_GIFTI = re.compile(r"(?i).+\.(func|shape|label)\.gii")
_HEMISPHERES = {
    "left": r"(?<![a-z])(lh|l|left)(?![a-z])",
    "right": r"(?<![a-z])(rh|r|right)(?![a-z])",
}
_MAX_RADIUS_SPREAD = 0.05


def holds_surface_values(path: Path) -> bool:
    is_named = _OF_FREESURFER.fullmatch(path.name) or _OF_GIFTI.fullmatch(path.name)
    return bool(is_named) and path.is_file()


def read_surface(path: StrPath, sphere: StrPath | None = None) -> tuple[np.ndarray, Points]:
    """Read values on the cortex, and their places on its spherical surface.

    Args:
        path: A GIFTI file of values, or one of FreeSurfer's: a measure such as `lh.thickness`, an
            annotation or an `.mgh` file.
        sphere: The spherical surface with the same vertices. By default it is looked for beside
            the file and above it, and a registered one such as `lh.sphere.reg` comes first.

    Returns:
        The values, `(vertices, channels)`, and the vertices as a sampling.

    Examples:
        >>> import nibabel
        >>> corners = 100 * np.vstack([np.eye(3), -np.eye(3)])
        >>> faces = np.array([[0, 1, 2], [3, 5, 4]])
        >>> nibabel.freesurfer.write_geometry("lh.sphere", corners, faces)
        >>> nibabel.freesurfer.write_morph_data("lh.thickness", np.arange(6.0))
        >>> values, points = ds.io.read_surface("lh.thickness")
        >>> values.shape, points.lat.astype(int).tolist()
        ((6, 1), [0, 0, 90, 0, 0, -90])
    """
    values = np.stack([values for values, _ in _read_values(Path(path)).values()], axis=1)
    xyz = _directions(Path(sphere)) if sphere else _sphere_beside(Path(path), len(values))
    if len(xyz) != len(values):
        raise ValueError(f"{path} has {len(values)} values, but {sphere} has {len(xyz)} vertices.")
    return values, Points(*to_lat_lon(xyz))


def open_surface(path: Path) -> Any:
    """Return the values of a file as a data set with the positions of its sphere."""
    fields = {name: ("vertex", *pair) for name, pair in _read_values(path).items()}
    lat, lon = to_lat_lon(_sphere_beside(path, len(next(iter(fields.values()))[1])))
    coords = {
        "lat": ("vertex", lat, {"units": "degrees_north"}),
        "lon": ("vertex", lon, {"units": "degrees_east"}),
    }
    return optional_module("xarray", "climate").Dataset(fields, coords, {"featureType": ON_SURFACE})


def hemisphere_of(path: Path) -> Path:
    """Return a path that the files of one subject's hemisphere share."""
    folder = path.parent.parent if path.parent.name in ("surf", "label") else path.parent
    if path.suffix.lower() != ".gii":
        return folder / path.name[:2]
    words = re.split(r"[._]", path.name.lower())[:-2]
    return folder / "_".join(w for w in words if not re.search(f"{_MEASURES}|aparc|dseg", w))


def _read_values(path: Path) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Return each map of a file by its name, with the attributes that name any classes."""
    nibabel, classes = optional_module("nibabel", "surfaces"), dict[int, str]()
    measure = re.search(_MEASURES, path.name.lower())
    name = measure[0] if measure else "value"
    with grids.parsing(str(path)):
        if path.suffix.lower() == ".gii":
            image = nibabel.load(path)
            arrays = [array.data for array in image.darrays]
            stated = [array.meta.get("Name", "") for array in image.darrays]
            if path.name.lower().endswith(".label.gii"):
                classes = image.labeltable.get_labels_as_dict()
        elif path.suffix == ".annot":
            labels, _, names = nibabel.freesurfer.read_annot(path)
            arrays, stated, classes = [labels], [""], dict(enumerate(map(bytes.decode, names)))
        elif path.suffix in (".mgh", ".mgz"):
            arrays, stated = [np.asarray(nibabel.load(path).dataobj)], [""]
        else:
            arrays, stated = [nibabel.freesurfer.read_morph_data(path)], [""]
        columns = np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1).T
    # The name of a single map often holds its subject's, and would differ from file to file.
    name, attrs = ("labels", grids.flag_attributes(classes)) if classes else (name, {})
    if len(columns) == 1:
        titles = [name]
    else:
        is_named = all(stated) and len(stated) == len(columns)
        titles = stated if is_named else [f"{name}_{n}" for n in range(len(columns))]
    native = columns.astype(columns.dtype.newbyteorder("="))
    return {t: (values, attrs) for t, values in zip(unique_names(titles), native, strict=True)}


def _sphere_beside(path: Path, vertices: int) -> np.ndarray:
    """Find the sphere of the same hemisphere and size: beside a file, in ../surf, or above."""
    side, subject = _hemisphere(path), {*re.split(r"[._]", path.name)}
    folder = path.absolute().parent
    for place in folder, folder.parent / "surf", *folder.parents[:2]:
        spheres = [p for p in place.glob("*[sS]phere*") if meshes.is_surface(p)]
        spheres = [p for p in spheres if _hemisphere(p) in (side, None) or side is None]
        spheres.sort(
            key=lambda p: (-len(subject & {*re.split(r"[._]", p.name)}), "reg" not in p.name, p)
        )
        for sphere in spheres:
            with contextlib.suppress(ValueError):
                if len(xyz := _directions(sphere)) == vertices:
                    return xyz
    raise ValueError(
        f"{path}: found no spherical surface with its {vertices} vertices. Put one, such as "
        "lh.sphere.reg or L.sphere.surf.gii, in its folder or in the one above."
    )


def _hemisphere(path: Path) -> str | None:
    sides = [side for side, form in _HEMISPHERES.items() if re.search(form, path.name.lower())]
    return sides[0] if len(sides) == 1 else None


def _directions(sphere: Path) -> np.ndarray:
    """Return the unit vector of each vertex of a surface. Raise unless it is a sphere."""
    with meshes.naming_file(str(sphere)):
        vertices = meshes.parse_surface(sphere.read_bytes(), sphere.suffix.lower())[0]
    # The centre of the best sphere, since vertices may crowd on one side.
    design = np.column_stack([2 * vertices, np.ones(len(vertices))])
    vertices = vertices - np.linalg.lstsq(design, (vertices**2).sum(axis=1))[0][:3]
    radii = np.linalg.norm(vertices, axis=1, keepdims=True)
    if not np.ptp(radii) <= _MAX_RADIUS_SPREAD * radii.mean():
        raise ValueError(
            f"{sphere}: expected a sphere, but its radius runs from {radii.min():.3g} to "
            f"{radii.max():.3g}."
        )
    return vertices / radii
