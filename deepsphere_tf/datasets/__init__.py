"""TFDS builders. Importing this package registers them, so that `tfds.load("ghcn")` works."""

import importlib
import pkgutil

from deepsphere_tf._support import checkout_folders

__path__ += checkout_folders("datasets")

for _module in pkgutil.iter_modules(__path__):
    if _module.ispkg:
        importlib.import_module(f"{__name__}.{_module.name}")
