"""HEALPix maps in their files."""

from deepsphere_tf.io._skies._reading import read_healpix
from deepsphere_tf.io._skies._writing import write_healpix

__all__ = ["read_healpix", "write_healpix"]
