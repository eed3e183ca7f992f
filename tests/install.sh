#!/usr/bin/env bash
# Install into an empty environment, and use the product from outside the checkout.
#
#   tests/install.sh wheel | git | lowest | newest
#
# `git` installs the last commit. `lowest` takes the oldest dependencies that pyproject.toml allows,
# and `newest` the newest Python here. Both also run the tests that depend most on versions.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

newest_python() {
    shopt -s nullglob
    for each in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3 /usr{,/local}/bin/python3.?? python3; do
        echo "$("$each" -c 'import platform; print(platform.python_version())') $each"
    done | sort -V | tail -n 1 | cut -d ' ' -f 2-
}

run_tests() {
    rm -r source/blscore source/workflows
    (cd source && pytest -q -n 2 tests/core/inputs/test_spellings.py tests/flow/test_formats.py \
        tests/flow/problem/test_{code,fingerprint,frozen_names,live_code}.py \
        tests/flow/store/test_damage.py -k "not test_damage or guard or synchronous")
    # Of the runner's slow tests, these are the ones about Dask's workers and Python's processes.
    (cd source && pytest -q -n 2 tests/flow/runner \
        -k "not slow or cold_threaded or plain_dask or share_no_folder or fork_server or holds_the_gil")
}

[ "${1:-}" != newest ] || PYTHON=${PYTHON:-$(newest_python)}
"${PYTHON:-python3}" -m venv env
export PATH=$work/env/bin:$PATH
# Only a small part of the libraries is ever imported, so Python compiles that as it goes.
install() { pip install --quiet --no-compile "$@"; }
unset PYTHONDONTWRITEBYTECODE

# From a copy, so that the build leaves nothing in the checkout, and takes nothing stale from it.
mkdir source
(cd "$checkout" && git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$work/source")
case ${1:-} in
    wheel) pip wheel --quiet --no-deps ./source && install ./blscore-*.whl ;;
    git) install "git+file://$checkout" ;;
    lowest)
        grep -oE '"[a-z][a-z0-9-]*(\[[a-z,]+\])?>=[0-9.]+"' source/pyproject.toml |
            sed -E 's/"//g; s/\[.*\]//; s/>=/==/' | grep -vE 'setuptools|pytest|hypothesis' >lowest.txt
        install --constraint lowest.txt ./source pytest pytest-xdist hypothesis
        run_tests
        ;;
    newest) install ./source pytest pytest-xdist hypothesis && run_tests ;;
    *) echo "usage: $0 wheel | git | lowest | newest" >&2; exit 2 ;;
esac
rm -rf source

bls run quickstart --trials 4
bls report quickstart.zarr
grep -q 'data:image/svg' report.html
bls replay fewest-points trial=0 degree=4 noise=0 method=pivoted-qr

printf '[problem]\ndegree = 2\ninputs.x = { distribution = "norm", mean = 0, std = 1 }\n' >problem.toml
bls design problem.toml
awk 'NR == 1 { print "x,y"; next } { printf "%s,%.17g\n", $1, $1 * $1 }' points.csv >results.csv
bls fit problem.toml results.csv
printf 'x\n3\n' >new.csv
bls predict model.npz new.csv | awk -F, 'NR == 2 { near = ($2 - 9) ^ 2 < 1e-18 } END { exit !near }'

python - <<'PYTHON'
import math
import blscore

model = blscore.learn(lambda x: x[:, 0] * math.e ** x[:, 1], [{"low": 0, "high": 1}] * 2, budget=30, rng=0)
assert abs(model.surrogate.mean - (math.e - 1) / 2) < 1e-4
PYTHON

printf 'scheduler = "slurm"\ncores = 1\nmemory = "1GB"\n' >cluster.toml
{ bls run quickstart --cluster cluster.toml 2>&1 || true; } | grep -F '[cluster]'
echo "The $1 install works, with $(python --version)."
