"""Export, version folders and the server's configuration. It takes paths, not the zoo's names."""

from typing import TYPE_CHECKING, Any

from deepsphere_tf._serving._catalogue import (
    MEANING,
    Candidate,
    OtherModelError,
    add_model,
    remove_model,
)
from deepsphere_tf._serving._configuration import write_configuration
from deepsphere_tf._serving._formats import FORMATS, Format
from deepsphere_tf._serving._inspection import require_self_contained
from deepsphere_tf._serving._versions import METADATA

if TYPE_CHECKING:
    from deepsphere_tf._serving._export import export

__all__ = [
    "FORMATS",
    "MEANING",
    "METADATA",
    "Candidate",
    "Format",
    "OtherModelError",
    "add_model",
    "export",
    "remove_model",
    "require_self_contained",
    "write_configuration",
]


def __getattr__(name: str) -> Any:
    # Only `export` needs TensorFlow. Listing and copying models must not wait for its import.
    if name == "export":
        from deepsphere_tf._serving._export import export

        return export
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
