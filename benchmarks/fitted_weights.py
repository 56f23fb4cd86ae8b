"""Where fitted weights help, and what they cost: python benchmarks/fitted_weights.py"""

import time

import numpy as np
from turns import peak_gigabytes

import deepsphere_tf as ds
from deepsphere_tf import equivariance, graphs

DEGREES = (10, 20, 30)


def mean_root(sampling: ds.Sampling, laplacian: object) -> float:
    return float(
        np.mean(
            [equivariance.laplacian_error(sampling, laplacian, n, 8, 0) ** 0.5 for n in DEGREES]
        )
    )


def main() -> None:
    where = ds.models.metadata("ghcn_tmax")["sampling"]
    cap = ds.Healpix(32, pixels=np.flatnonzero(ds.Healpix(32).lat > 20))
    cases = [
        (ds.Healpix(32), 8),
        (cap, 8),
        (ds.Icosahedral(5), 6),
        (ds.Equiangular(64, 128), 4),
        (ds.Equiangular(64, 128), 8),
        (ds.Points(where["lat"], where["lon"]), 8),
        (ds.Points(where["lat"], where["lon"]), 20),
    ]
    print("| sampling | k | default Gaussian | searched Gaussian | fitted |\n|---|---|---|---|---|")
    for sampling, k in cases:
        default = ds.Graph(sampling, k)
        searched = ds.Graph(sampling, k, kernel_width=ds.optimal_kernel_width(sampling, k, DEGREES))
        # Not through `Graph`, which refuses the fit where this table shows it to be of no use.
        gaussian = graphs.gaussian(graphs.squared_lengths(sampling, k), default.kernel_width)
        weights = graphs.fit(sampling, gaussian, k, (1, round(2 * sampling.effective_nside)))
        fitted = graphs.laplacian_of(graphs.symmetric_matrix(gaussian, weights), False)
        errors = [
            mean_root(sampling, matrix)
            for matrix in (default.laplacian, searched.laplacian, fitted)
        ]
        print(
            f"| {sampling} | {k} | {' | '.join(f'{error:.3f}' for error in errors)} |", flush=True
        )

    start = time.perf_counter()
    size = ds.Graph(ds.Healpix(1024, pixels=np.arange(1024**2)), 8, "fitted").laplacian.shape[0]
    print(f"\n{size} pixels, k=8: {time.perf_counter() - start:.0f} s, {peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    main()
