#!/bin/sh
# mypy and import-linter cannot follow setup.py's mapping of the task folders, so they check a copy
# that is laid out as it installs. The argument is the folder that holds both tools.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
bin=$(cd "$1" && pwd)
tree=$(mktemp -d)
trap 'rm -rf "$tree"' EXIT
cp -R "$root/deepsphere_tf" "$root/datasets" "$root/models" "$tree"
cd "$tree"
mv datasets/* deepsphere_tf/datasets
mv models/* deepsphere_tf/models
"$bin/mypy" --config-file "$root/pyproject.toml" --cache-dir "$root/.mypy_cache" deepsphere_tf
PYTHONPATH="$tree" "$bin/lint-imports" --no-cache --no-logo "$root/pyproject.toml"
