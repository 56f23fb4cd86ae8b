"""HEALPix maps in their files."""

from deepsphere_tf.io._skies._healpix import read_healpix, write_healpix

__all__ = ["read_healpix", "write_healpix"]
