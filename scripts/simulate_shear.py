"""Write the lognormal skies of docs/tutorial_translation.md: noiseless shear and convergence.

python scripts/simulate_shear.py FOLDER [COUNT [NSIDE]]
"""

import sys
from pathlib import Path

import numpy as np

import deepsphere_tf as ds
from deepsphere_tf.datasets.convergence_maps import Simulator, Sources, Universe, shear_of


def main(folder: Path, count: int = 300, nside: int = 32) -> None:
    simulator, sky = Simulator.of(Sources.typical(bins=1), nside), ds.Healpix(nside, nest=False)
    for number in range(count):
        (kappa,) = simulator.convergence(Universe(0.3, 0.8), True, np.random.default_rng(number))
        maps, names = np.column_stack([*shear_of(kappa), kappa]), ["gamma1", "gamma2", "kappa"]
        ds.io.write_healpix(folder / f"{number}.fits", maps, sky, names, frame="C")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
