#!/bin/sh
# Installs the last commit from a wheel and from a git URL, each with and without a compiler. pip's
# build environment has no TensorFlow. The argument is the folder of a Python with the dependencies.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
python=$(cd "$1" && pwd)/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

cat > check.py <<'END'
import sys
import numpy as np
import deepsphere_tf as ds
from deepsphere_tf import _native

assert ds.__file__.startswith(sys.argv[1]), ds.__file__
assert (_native.instruction_set() is not None) == (sys.argv[2] == "c++"), "wrong kernel"
layer = ds.layers.GraphConv(ds.Graph(ds.Healpix(2)), 1, 2, kernel_initializer="ones")
# The rescaled Laplacian turns a constant into minus itself, and so the terms are 1, -1 and 1.
assert np.allclose(layer(np.full((1, 48, 1), 3.0)), 3, atol=1e-4)
print(f"{sys.argv[1]}: the kernel is {_native.instruction_set()}")
END

check() {
  route=$1 compiler=$2 target=$scratch/$1-$2 source=git+file://$root
  export CC="$compiler" CXX="$compiler"
  if [ "$route" = wheel ]; then
    git clone --quiet "$root" "$target-clone"
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$target-wheel" "$target-clone"
    source=$(echo "$target-wheel"/*.whl)
  fi
  "$python" -m pip install --quiet --no-cache-dir --no-deps --no-compile --target "$target" "$source"
  PYTHONPATH=$target TF_CPP_MIN_LOG_LEVEL=3 "$python" check.py "$target" "$compiler"
}

for compiler in c++ no-such-compiler; do
  check wheel "$compiler" &
  wheel=$!
  (check git "$compiler")
  wait "$wheel"
done
