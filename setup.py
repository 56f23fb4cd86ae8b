"""Package metadata. Each task's folder is installed below `deepsphere_tf`."""

import re
from pathlib import Path

from setuptools import find_packages, setup

# Top-level packages named `datasets` and `models` would collide with other projects'.
TASK_FOLDERS = {
    f"deepsphere_tf.{kind}.{marker.parent.name}": marker.parent.as_posix()
    for kind in ("datasets", "models")
    for marker in Path(kind).glob("*/__init__.py")
}

# `make floors` tests each lower bound in this file.
# embreex has no wheel for Linux on aarch64, where NumPy casts the rays. The library does not use
# trimesh, but the tests do, and so may programs that were written for this extra.
SHAPES = ["trimesh>=4.5", "embreex>=2.17.7.post7; platform_machine != 'aarch64'"]
CLIMATE = ["xarray>=2024.10", "h5netcdf>=1.4", "h5py>=3.11", "pint>=0.24.4"]
CLIMATE += ["cftime>=1.6.4", "zarr>=3.1"]
COSMO = ["pyccl>=3.3.6", "glass>=2026.4"]
BEAM = ["apache-beam"]
DEVELOPMENT = [
    *[
        "pytest",
        "pytest-xdist",
        "hypothesis",
        "scikit-learn",
        "pyyaml",
        "netCDF4",
        "setuptools>=70.1",
    ],
    *["ruff", "mypy", "import-linter>=2.18", "mkdocs<2", "mkdocstrings[python]"],
]

setup(
    name="deepsphere-tf",
    version=re.findall(r'__version__ = "(.+)"', Path("deepsphere_tf/__init__.py").read_text())[0],
    description="Deep learning on the sphere with Keras 3 and TensorFlow",
    long_description=Path("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    packages=[*find_packages(include=["deepsphere_tf", "deepsphere_tf.*"]), *TASK_FOLDERS],
    package_dir=TASK_FOLDERS,
    package_data={"": ["py.typed", "*.md", "*.bib", "*.toml", "pretrained/**/*"]},
    include_package_data=False,
    install_requires=[
        "tensorflow>=2.21",
        "keras>=3.15",  # Earlier ones refuse the initializers in the pretrained models.
        "tensorflow-datasets>=4.9.10",
        "importlib_resources",  # TFDS imports it without declaring it.
        "tensorflow-serving-api",
        "healpy>=1.18",
        "numpy>=2",
        "scipy>=1.15",
        "pandas>=2.2.2",
        "matplotlib>=3.9",
        "pillow>=10.1",
        "filelock>=3.13",
        "mapbox-earcut>=1.0.3",
        "msgspec>=0.19",
        "rich>=14.2",
        "loky>=3.4",
        "threadpoolctl>=3.5",
        "wrapt>=1.15",
    ],
    extras_require={
        "shapes": SHAPES,
        "climate": CLIMATE,
        "cosmo": COSMO,
        "beam": BEAM,
        "all": [*SHAPES, *CLIMATE, *COSMO, *BEAM],
        "dev": [*SHAPES, *CLIMATE, *COSMO, *BEAM, *DEVELOPMENT],
    },
    entry_points={"console_scripts": ["deepsphere-tf = deepsphere_tf._cli:main"]},
)
