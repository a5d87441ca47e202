#!/usr/bin/env bash
# Builds the recipe against conda-forge, installs it in a new environment and reconstructs there.
# Usage: .ci/conda.sh NEW_FOLDER, with micromamba on the PATH.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
mkdir "$1"
cd "$1"
export MAMBA_ROOT_PREFIX=$PWD/mamba RATTLER_CACHE_DIR=$PWD/rattler
create() { micromamba create --yes --quiet --override-channels --prefix "$PWD/$1" "${@:2}"; }
build() {
  tools/bin/rattler-build build --experimental --channel conda-forge --output-dir output \
    --recipe "$1" >build.log 2>&1 || { tail -n 60 build.log; return 1; }
}

create tools -c conda-forge rattler-build
if ! create probe -c conda-forge --dry-run "pylops>=2.8" >/dev/null 2>&1; then
  echo "The channel has no pylops, so PyPI's is packaged."
  python3 -m pip download --quiet --no-deps --only-binary :all: --dest wheel pylops
  PYLOPS_WHEEL=$(echo "$PWD"/wheel/*.whl)
  PYLOPS_VERSION=$(basename "$PYLOPS_WHEEL" | cut -d- -f2)
  export PYLOPS_WHEEL PYLOPS_VERSION
  build "$project/.ci/pylops.yaml"
fi
build "$project/conda-recipe/recipe.yaml"
create new -c "$PWD/output" -c conda-forge astra-wmg
new/bin/python "$project/conda-recipe/check_install.py"
new/bin/astra-wmg --version
