"""Deep learning on the sphere: a sampling is a graph, a convolution a polynomial of its Laplacian.

Names load at first use, so that importing this package does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    from deepsphere_tf import (
        datasets,
        io,
        jobs,
        layers,
        losses,
        metrics,
        models,
        networks,
        plot,
        tasks,
    )
    from deepsphere_tf._serving import export
    from deepsphere_tf.equivariance import (
        equivariance_error,
        model_equivariance_error,
        optimal_kernel_width,
        random_rotation,
    )
    from deepsphere_tf.graphs import Graph
    from deepsphere_tf.samplings import (
        CubedSphere,
        Equiangular,
        Healpix,
        Icosahedral,
        LatLon,
        Points,
        Sampling,
    )

__version__ = "0.2.0"

__all__ = [
    "CubedSphere",
    "Equiangular",
    "Graph",
    "Healpix",
    "Icosahedral",
    "LatLon",
    "Points",
    "Sampling",
    "datasets",
    "equivariance_error",
    "export",
    "io",
    "jobs",
    "layers",
    "losses",
    "metrics",
    "model_equivariance_error",
    "models",
    "networks",
    "optimal_kernel_width",
    "plot",
    "random_rotation",
    "tasks",
]

# The subpackage that defines each class and function. The other names in `__all__` are modules.
_DEFINED_IN = {
    "CubedSphere": "samplings",
    "Equiangular": "samplings",
    "Graph": "graphs",
    "Healpix": "samplings",
    "Icosahedral": "samplings",
    "LatLon": "samplings",
    "Points": "samplings",
    "Sampling": "samplings",
    "equivariance_error": "equivariance",
    "export": "_serving",
    "model_equivariance_error": "equivariance",
    "optimal_kernel_width": "equivariance",
    "random_rotation": "equivariance",
}


def __getattr__(name: str) -> Any:
    if name in _DEFINED_IN:
        return getattr(importlib.import_module(f"{__name__}.{_DEFINED_IN[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _register_with_keras(_: object) -> None:
    for module in ("layers", "losses", "metrics"):
        importlib.import_module(f"{__name__}.{module}")


# `keras.models.load_model` must know our classes, whether Keras is imported before us or after.
wrapt.register_post_import_hook(_register_with_keras, "keras")
