"""Package metadata. Each task's folder is installed below `deepsphere_tf`."""

import platform
import re
from pathlib import Path

from setuptools import Extension, find_packages, setup

# Top-level packages named `datasets` and `models` would collide with other projects'.
TASK_FOLDERS = {
    f"deepsphere_tf.{kind}.{marker.parent.name}": marker.parent.as_posix()
    for kind in ("datasets", "models")
    for marker in Path(kind).glob("*/__init__.py")
}

# The CPU kernel is built once for each instruction set, and chosen at run time. It needs only a
# C++17 compiler. Without one the install succeeds, and TensorFlow's stock ops run.
KERNEL = Path("deepsphere_tf/_native/kernel")
INSTRUCTION_SETS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread"]
KERNEL_BUILDS = [
    Extension(
        f"deepsphere_tf._native._{name}",
        sources=sorted(path.as_posix() for path in KERNEL.glob("*.cc")),
        depends=sorted(path.as_posix() for path in KERNEL.glob("*.h")),
        extra_compile_args=FLAGS + flags,
        extra_link_args=["-pthread"],
        libraries=["dl"],
        py_limited_api=True,  # It is loaded by ctypes, and uses nothing of Python.
        optional=True,
    )
    for name, flags in INSTRUCTION_SETS.items()
]

# `make floors` tests each lower bound in this file.
# embreex has no wheel for Linux on aarch64, where NumPy casts the rays. The library does not use
# trimesh, but the tests do, and so may programs that were written for this extra.
SHAPES = ["trimesh>=4.5", "embreex>=2.17.7.post7; platform_machine != 'aarch64'"]
CLIMATE = ["xarray>=2025.7.1", "h5netcdf>=1.4", "h5py>=3.11", "pint>=0.24.4"]
CLIMATE += ["cftime>=1.6.4", "zarr>=3.1"]
COSMO = ["pyccl>=3.3.6", "glass>=2026.4"]
ONNX = ["tf2onnx>=1.17", "onnxruntime>=1.22"]
LITERT = ["ai-edge-litert>=2.4.1"]
GRIB = [*CLIMATE, "cfgrib>=0.9.15", "eccodes>=2.43"]
CLOUDS = ["laspy[lazrs]>=2.5.4", "pypcd4>=1.2"]
SURFACES = [*CLIMATE, "nibabel>=5.3"]
BEAM = ["apache-beam"]
# `all` must install everywhere: Linux on ARM has no wheel of pyccl, and Python 3.14 none of
# healpix, which glass needs. Asking for `cosmo` by name still tries to build them.
HAS_COSMO_WHEELS = "platform_machine != 'aarch64' and python_version < '3.14'"
EVERYTHING = [*SHAPES, *GRIB, *CLOUDS, *SURFACES, *ONNX, *LITERT, *BEAM]
EVERYTHING = [*dict.fromkeys(EVERYTHING), *(f"{name}; {HAS_COSMO_WHEELS}" for name in COSMO)]
DEVELOPMENT = [
    *[
        "pytest",
        "pytest-xdist",
        "hypothesis",
        "scikit-learn",
        "pyyaml",
        "netCDF4",
        "nbformat",
        "setuptools>=70.1",
    ],
    *[
        "ruff",
        "mypy",
        "import-linter>=2.18",
        "clang-format",
        "clang-tidy",
        "mkdocs<2",
        "mkdocstrings[python]",
    ],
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
    package_data={"": ["py.typed", "*.md", "*.bib", "*.toml", "*.npz", "pretrained/**/*"]},
    include_package_data=False,
    ext_modules=KERNEL_BUILDS,
    # The builds share the names of their object files, so they must not run in parallel.
    options={"bdist_wheel": {"py_limited_api": "cp311"}, "build_ext": {"parallel": 0}},
    install_requires=[
        "tensorflow>=2.21",
        "keras>=3.15",  # Earlier ones refuse the initializers in the pretrained models.
        "tensorflow-datasets>=4.9.10",
        "importlib_resources",  # TFDS imports it without declaring it.
        "tensorflow-serving-api",
        "healpy>=1.18",
        "astropy>=6.1",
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
        "gpu": ["tensorflow[and-cuda]; sys_platform == 'linux'"],
        "grib": GRIB,
        "onnx": ONNX,
        "litert": LITERT,
        "clouds": CLOUDS,
        "surfaces": SURFACES,
        "all": EVERYTHING,
        "dev": [*EVERYTHING, *DEVELOPMENT],
    },
    entry_points={"console_scripts": ["deepsphere-tf = deepsphere_tf._cli:main"]},
)
