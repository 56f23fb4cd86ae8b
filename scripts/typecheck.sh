#!/bin/sh
# mypy cannot follow setup.py's mapping of the task folders, so check them where they install.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
tree=$(mktemp -d)
trap 'rm -rf "$tree"' EXIT
cp -R "$root/deepsphere_tf" "$root/datasets" "$root/models" "$tree"
cd "$tree"
mv datasets/* deepsphere_tf/datasets
mv models/* deepsphere_tf/models
"${MYPY:-mypy}" --config-file "$root/pyproject.toml" --cache-dir "$root/.mypy_cache" deepsphere_tf
