"""Fields on the grids of weather and climate models."""

from deepsphere_tf.io._grids._regrid import from_grid, grid_dimensions, to_grid

__all__ = ["from_grid", "grid_dimensions", "to_grid"]
