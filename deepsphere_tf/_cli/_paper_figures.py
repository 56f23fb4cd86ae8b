"""`deepsphere-tf equivariance`: the two figures of the paper's section 3."""

from pathlib import Path

import healpy
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import sparse

from deepsphere_tf import equivariance
from deepsphere_tf._support import save_figure, track, whole_number, write_text
from deepsphere_tf.graphs import Graph, gaussian, laplacian_of, published_width
from deepsphere_tf.samplings import Equiangular, Healpix, Sampling

_NEIGHBOURS = (8, 20, 40)
_DEGREES_AT_NSIDE_32 = np.array([2, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90])


def redraw(folder: Path, nside: int, samples: int) -> str:
    """Write both figures with their numbers, and return the errors as a table."""
    sphere = Healpix(whole_number("nside", nside, 4, 256))
    errors = errors_by_degree(sphere, samples)
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for name, row in errors.iterrows():
        axes.semilogy(row.dropna(), "o--" if "fitted" in name else "o-", label=name, markersize=4)
    axes.set(xlabel="spherical harmonic degree", ylabel="root of the mean equivariance error")
    axes.set_title(f"Equivariance at nside={nside}")
    _finish(figure, errors, folder / "error_by_degree")

    widths = widths_by_resolution(nside)
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for n, (name, row) in enumerate(widths.iterrows()):
        style = "x" if "published" in name else "o-"
        axes.loglog(
            12 * row.index**2, row, style, label=name, color=f"C{(n + 1) // 2}", fillstyle="none"
        )
    axes.set(xlabel="pixels", ylabel="kernel width t", title="Kernel widths")
    _finish(figure, widths, folder / "width_by_resolution")
    return (
        f"{errors.to_string(float_format='{:.3f}'.format, na_rep='')}\nThe figures are in {folder}."
    )


def errors_by_degree(sphere: Healpix, samples: int) -> pd.DataFrame:
    """Return the root of the mean error, as the paper's figure shows it, by graph and degree."""
    grid = Equiangular(4 * sphere.nside, 4 * sphere.nside)
    laplacians: dict[str, tuple[Sampling, sparse.csr_matrix]] = {
        "Khasanova and Frossard": (grid, Graph(grid, 4, "inverse_distance").laplacian),
        "Perraudin et al.": (sphere, _adjacent_pixels(sphere)[0]),
        **{f"optimal t, k={k}": (sphere, Graph(sphere, k).laplacian) for k in _NEIGHBOURS},
        **{f"fitted, k={k}": (sphere, Graph(sphere, k, "fitted").laplacian) for k in (8, 20)},
    }
    degrees = np.unique(np.ceil(_DEGREES_AT_NSIDE_32 * sphere.nside / 32).astype(int))
    rows = {}
    for name, (sampling, matrix) in track(laplacians.items(), "Measuring graphs", len(laplacians)):
        limit = (2 if sampling is grid else 3) * sphere.nside
        rows[name] = {
            degree: equivariance.laplacian_error(sampling, matrix, degree, samples, seed=0) ** 0.5
            for degree in degrees[degrees < limit].tolist()
        }
    return pd.DataFrame(rows).T.rename_axis(columns="degree")


def widths_by_resolution(nside: int) -> pd.DataFrame:
    """Return the heuristic, searched and published t, from nside 4 to twice `nside`."""
    columns = {}
    for sphere in track([Healpix(2**n) for n in range(2, nside.bit_length() + 1)], "Searching"):
        widths = {"Perraudin et al.": _adjacent_pixels(sphere)[1]}
        for k in _NEIGHBOURS:
            widths[f"searched, k={k}"] = equivariance.optimal_kernel_width(sphere, k)
            widths[f"published, k={k}"] = published_width(sphere.nside, k) or np.nan
        columns[sphere.nside] = widths
    return pd.DataFrame(columns).rename_axis(columns="nside")


def _adjacent_pixels(sphere: Healpix) -> tuple[sparse.csr_matrix, float]:
    """Return the Laplacian of Perraudin et al., on each pixel's 8 neighbours, and its width."""
    adjacent = healpy.get_all_neighbours(sphere.nside, sphere.pixels, nest=True)
    slots, starts = np.nonzero(adjacent >= 0)
    ends = adjacent[slots, starts]
    lengths = np.sum((sphere.xyz[starts] - sphere.xyz[ends]) ** 2, axis=1)
    width = float(lengths.mean() / 2)
    weights = gaussian(sparse.csr_matrix((lengths, (starts, ends))), width)
    return laplacian_of(weights, normalized=False), width


def _finish(figure: Figure, table: pd.DataFrame, stem: Path) -> None:
    figure.axes[0].grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    save_figure(figure, stem.with_suffix(".png"))
    write_text(stem.with_suffix(".csv"), table.to_csv(float_format="%.4g"))
