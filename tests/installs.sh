#!/usr/bin/env bash
# Installs a wheel, an sdist and a git URL into clean environments outside the checkout, and runs the README's examples
# there with the core alone. The wheel and the URL then get the extras one by one, and run the README's survey.
# Last, the oldest GPyTorch runs tests.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
cd "$work"

"$python" -m build --outdir dist "$root" > build.log 2>&1 || { cat build.log; exit 1; }
awk '/^```python/ {inside = 1; next} /^```/ {inside = 0} inside' "$root/README.md" > example.py
echo 'assert emulator.ok and solution.ok and cgrf.verify(model).ok and (__import__("pathlib").Path(cgrf.__file__).parent / "py.typed").exists()' >> example.py
cp "$root/tests/extras.py" "$root/tests/readme_survey.py" .

install() { env/bin/pip install -q --no-compile --disable-pip-version-check "$@"; }

core() {
    echo "Installing $1"
    rm -rf env
    "$python" -m venv env
    install -c "$root/constraints.txt" torch
    install "gpytorch_cgrf @ $1"
    env/bin/python example.py
}

extras() {
    local installed=()
    env/bin/python extras.py
    for extra in mesh maps plot botorch; do
        install "gpytorch_cgrf[$extra] @ $1"
        installed+=("$extra")
        env/bin/python extras.py "${installed[@]}"
    done
    install geopandas
    env/bin/python readme_survey.py "$root/README.md"
}

core "file://$(echo "$work"/dist/*.tar.gz)"
for source in "file://$(echo "$work"/dist/*.whl)" "git+file://localhost$root"; do
    core "$source"
    extras "$source"
done

# BoTorch is left out, since it needs a newer GPyTorch.
oldest() { sed -n "s/^ *$1>=\([0-9.]*\).*/$1==\1/p" "$root/setup.cfg"; }
env/bin/pip uninstall -q -y botorch
install "$(oldest gpytorch)" "$(oldest linear_operator)"
install -c "$root/constraints.txt" pytest pytest-xdist
env/bin/python example.py
cd "$root"
"$work/env/bin/python" -m pytest -q -n auto -p no:cacheprovider --ignore gpytorch_cgrf/botorch.py gpytorch_cgrf \
    tests/kernels/test_{contracts,gpytorch,multitask,operators,variational}.py tests/fast/test_grids.py \
    -k "not finite_differences and not gradcheck"
