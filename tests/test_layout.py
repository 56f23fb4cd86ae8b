"""A folder is used only through its `__init__.py`. `make lint` checks the direction of imports."""

import ast
import importlib

from helpers import ROOT


def folder_of(module):
    """`io` for `deepsphere_tf.io._arrays`, and `models.cosmo` for anything in that task."""
    parts = module.split(".")[1:]
    return ".".join(parts[: 2 if parts[:1] in (["models"], ["datasets"]) else 1])


def offered(folder):
    source = importlib.import_module(f"deepsphere_tf.{folder}").__file__
    with open(source, encoding="utf-8") as file:  # noqa: PTH123
        nodes = list(ast.walk(ast.parse(file.read())))
    imported = [a.asname or a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names]
    return {*imported, *importlib.import_module(f"deepsphere_tf.{folder}").__all__}


def test_no_folder_reaches_into_another():
    intrusions, imports = [], 0
    for top in "deepsphere_tf", "datasets", "models", "benchmarks", "scripts", "examples":
        for file in (ROOT / top).rglob("*.py"):
            name = ".".join(file.relative_to(ROOT).with_suffix("").parts)
            own = folder_of(name if top == "deepsphere_tf" else f"deepsphere_tf.{name}")
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("deepsphere_tf."):
                    folder, imports = folder_of(node.module), imports + 1
                    if folder != own and (
                        node.module != f"deepsphere_tf.{folder}"
                        or {alias.name for alias in node.names} - offered(folder)
                    ):
                        intrusions.append(f"{file}:{node.lineno}")
    assert imports > 200 and not intrusions


def test_no_private_module_lies_loose():
    loose = {file.name for file in (ROOT / "deepsphere_tf").glob("_*.py")}
    assert loose == {"__init__.py", "__main__.py"}
