#!/usr/bin/env bash
# Install into an empty environment, and use the product from outside the checkout.
#
#   tests/install.sh wheel | git | lowest
#
# `git` installs the last commit. `lowest` takes the oldest dependencies that pyproject.toml
# allows, and also runs the tests.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv env
export PATH=$work/env/bin:$PATH

# From a copy, so that the build leaves nothing in the checkout, and takes nothing stale from it.
mkdir source
(cd "$checkout" && git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$work/source")
case ${1:-} in
    wheel) pip wheel --quiet --no-deps ./source && pip install --quiet ./blscore-*.whl ;;
    git) pip install --quiet "git+file://$checkout" ;;
    lowest)
        grep -oE '"[a-z][a-z0-9-]*(\[[a-z,]+\])?>=[0-9.]+"' source/pyproject.toml |
            sed -E 's/"//g; s/\[.*\]//; s/>=/==/' | grep -v setuptools >lowest.txt
        pip install --quiet --constraint lowest.txt "./source[dev]"
        rm -r source/blscore source/workflows
        (cd source && pytest -q tests)
        ;;
    *) echo "usage: $0 wheel | git | lowest" >&2; exit 2 ;;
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

if [ "$1" != lowest ]; then
    printf 'scheduler = "slurm"\ncores = 1\nmemory = "1GB"\n' >cluster.toml
    { bls run quickstart --cluster cluster.toml 2>&1 || true; } | grep -F '[cluster]'
fi
echo "The $1 install works."
