"""Export, version folders and the server's configuration. It takes paths, not the zoo's names."""

from typing import TYPE_CHECKING, Any

from deepsphere_tf._serving._configuration import add_saved_model, base_path, write_configuration
from deepsphere_tf._serving._versions import METADATA, versions

if TYPE_CHECKING:
    from deepsphere_tf._serving._export import export

__all__ = ["METADATA", "add_saved_model", "base_path", "export", "versions", "write_configuration"]


def __getattr__(name: str) -> Any:
    # Only this needs TensorFlow, which listing and copying models must not wait for.
    if name == "export":
        from deepsphere_tf._serving._export import export

        return export
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
