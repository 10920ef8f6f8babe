#!/usr/bin/env bash
# Installs a wheel, an sdist and a git URL, each into a clean environment outside the checkout, and runs the README's
# example there with the core dependencies alone. The last gets the oldest GPyTorch allowed, and also runs tests.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
cd "$work"

"$python" -m build --outdir dist "$root" > build.log 2>&1 || { cat build.log; exit 1; }
awk '/^```python/ {inside = 1; next} inside && /^```/ {exit} inside' "$root/README.md" > example.py
echo 'assert cgrf.verify(model).ok and (__import__("pathlib").Path(cgrf.__file__).parent / "py.typed").exists()' >> example.py

try() {
    echo "Installing $*"
    rm -rf env
    "$python" -m venv env
    env/bin/pip install -q --no-compile -c "$root/constraints.txt" torch
    env/bin/pip install -q --no-compile "$@"
    env/bin/python example.py
}

try dist/*.whl
try dist/*.tar.gz
oldest() { sed -n "s/^ *$1>=\([0-9.]*\).*/$1==\1/p" "$root/setup.cfg"; }
try "git+file://$root" "$(oldest gpytorch)" "$(oldest linear_operator)"

env/bin/pip install -q --no-compile -c "$root/constraints.txt" pytest pytest-xdist matplotlib shapely
cd "$root"
# BoTorch is left out, since it needs a newer GPyTorch.
"$work/env/bin/python" -m pytest -q -n auto -p no:cacheprovider --ignore gpytorch_cgrf/botorch.py gpytorch_cgrf \
    tests/test_{contracts,gpytorch,multitask,variational}.py tests/test_operators.py -k "not finite_differences and not gradcheck"
