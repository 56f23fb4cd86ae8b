"""Restating what models write in their own ways in the terms of the CF conventions."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from deepsphere_tf.io._grids._axes import role
from deepsphere_tf.io._grids._healpix import describes_healpix
from deepsphere_tf.io._grids._stored import MAX_POINTS, StoredVariable
from deepsphere_tf.samplings import to_lat_lon, to_xyz

Variables = dict[str, StoredVariable]

_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_MPAS_MESH = (
    r"[xyz]Cell|areaCell|indexToCellID|meshDensity|bdyMaskCell|nEdgesOnCell|fCell|gridSpacing"
    r"|(cells|edges|vertices)OnCell|edgesOnCell_sign|kiteForCell|cellQuality|defc_[ab]"
    r"|cell_gradient_coef_[xy]|cellTangentPlane|localVerticalUnitVectors|coeffs_reconstruct"
)


def as_cf(variables: Variables, attrs: Mapping[str, Any]) -> Variables:
    """Return a file's variables with their grids stated as CF would, and without topology."""
    variables = _with_healpix_mapping(variables, attrs)
    for mesh in [v for v in variables.values() if v.attrs.get("cf_role") == "mesh_topology"]:
        variables = _with_ugrid_positions(variables, mesh.attrs)
    if "latCell" in variables and "lonCell" in variables:
        variables = {n: v for n, v in variables.items() if not re.fullmatch(_MPAS_MESH, n)}
        for name in "latCell", "lonCell":
            stated = variables[name].attrs
            is_mpas = "on_a_sphere" in attrs or variables[name].dims == ("nCells",)
            variables[name] = dataclasses.replace(
                variables[name], attrs={"units": "radians"} | stated if is_mpas else stated
            )
    # FV3 numbers a tile's rows and columns from 1, and calls those numbers degrees.
    axes = [name for name in ("grid_xt", "grid_yt") if name in variables]
    if axes and all(_counts_from_one(variables[name]) for name in axes):
        variables = {name: v for name, v in variables.items() if name not in axes}
    return variables


def with_zeros_as_values(variables: Variables, label: str) -> Variables:
    """Undo xarray's reading of Zarr 2's default fill value, 0, as the mark of a gap."""
    variables, fields = dict(variables), []
    for name, stored in variables.items():
        if np.any(stored.attrs.get("_FillValue") == 0):
            is_declared = "missing_value" in stored.attrs
            is_field = stored.dims != (name,) and not role(name, stored) and stored.dims
            fields += [name] if is_field and not is_declared else []
            attrs = {key: value for key, value in stored.attrs.items() if key != "_FillValue"}
            variables[name] = dataclasses.replace(stored, attrs=attrs)
    if fields:
        warnings.warn(
            f"{label}: the fill_value of {', '.join(fields)} is 0, which is read as a value. If 0 "
            "marks a gap, give the array the attribute missing_value=0.",
            stacklevel=2,
        )
    return variables


def healpix_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a file's own attributes say of its HEALPix cells, as plain attributes."""
    dggs = attrs.get("dggs")
    if isinstance(dggs, Mapping) and str(dggs.get("name")).lower() == "healpix":
        level = dggs.get("refinement_level")  # None where the cells have several sizes.
        return {
            "healpix_nside": str(2**level if isinstance(level, int) and 0 <= level < 30 else 0),
            "healpix_order": dggs.get("indexing_scheme", "nested"),
            "healpix_coordinate": dggs.get("coordinate", ""),
        }
    keys = "healpix_nside", "healpix_order", "healpix_coordinate"
    return {key: attrs[key] for key in keys if key in attrs} if keys[1] in attrs else {}


def _counts_from_one(axis: StoredVariable) -> bool:
    is_axis = len(axis.shape) == 1 and 0 < axis.shape[0] < 2**16
    return is_axis and np.array_equal(axis.whole(), np.arange(axis.shape[0]) + 1)


def _with_healpix_mapping(variables: Variables, attrs: Mapping[str, Any]) -> Variables:
    """State a file's HEALPix grid in a scalar grid mapping, and mark the cells' numbers."""
    marked = {name: v for name, v in variables.items() if describes_healpix(v.attrs)}
    index = [n for n, v in variables.items() if v.attrs.get("standard_name") == "healpix_index"]
    if not marked and (stated := healpix_attributes(attrs)):
        index += [name] if (name := stated.pop("healpix_coordinate", "")) in variables else []
        stated["healpix_nside"] = int(stated.get("healpix_nside", 0))
        mapping = {"grid_mapping_name": "healpix", **{k: v for k, v in stated.items() if v}}
        marked = {"crs": StoredVariable.of((), np.int32(0), mapping)}
    if not marked:
        return variables
    variables = variables | marked
    for name, stored in marked.items():
        if stored.shape == (1,):  # ICON gives its mapping a dimension.
            mapping = {key: value for key, value in stored.attrs.items() if key != "_FillValue"}
            variables[name] = StoredVariable.of((), np.int32(0), mapping)
    for name in index:
        declared = variables[name].attrs | {"standard_name": "healpix_index"}
        variables[name] = dataclasses.replace(variables[name], attrs=declared)
    return variables


def _with_ugrid_positions(variables: Variables, mesh: Mapping[str, Any]) -> Variables:
    """Drop a UGRID mesh's connectivity. Faces without positions get the mean of their nodes."""
    tables = [name for key, name in mesh.items() if key.endswith("_connectivity")]
    result = {name: stored for name, stored in variables.items() if name not in tables}
    nodes = {
        role(name, variables[name]): variables[name]
        for name in str(mesh.get("node_coordinates", "")).split()
        if name in variables
    }
    corners = variables.get(str(mesh.get("face_node_connectivity")))
    has_faces = any(name in variables for name in str(mesh.get("face_coordinates", "")).split())
    if has_faces or corners is None or len(corners.shape) != 2 or not nodes.keys() >= {*_DEGREES}:
        return result
    if max(*corners.shape, *nodes["latitude"].shape) > MAX_POINTS or min(corners.shape) > 64:
        raise ValueError(f"its mesh claims the shape {corners.shape}, which is too large")
    dim = mesh.get("face_dimension", corners.dims[0])
    numbers = np.nan_to_num(corners.whole(), nan=-1).astype(np.int64)
    numbers = np.moveaxis(numbers, corners.dims.index(dim), 0)
    is_corner = numbers != corners.attrs.get("_FillValue", -1)
    numbers = numbers - int(corners.attrs.get("start_index", 0))
    lat, lon = (nodes[kind].whole() for kind in _DEGREES)
    in_radians = str(nodes["latitude"].attrs.get("units")).startswith("rad")
    xyz = to_xyz(*np.degrees([lat, lon])) if in_radians else to_xyz(lat, lon)
    is_corner &= numbers >= 0
    centres = to_lat_lon((xyz[np.where(is_corner, numbers, 0)] * is_corner[..., None]).sum(axis=1))
    for (kind, units), values in zip(_DEGREES.items(), centres, strict=True):
        attrs = {"standard_name": kind, "units": units}
        result[f"{dim}_{kind[:3]}"] = StoredVariable.of((dim,), values, attrs)
    return result
