"""Our targets, one to a file, each with its job. A new file here needs no line anywhere else."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
