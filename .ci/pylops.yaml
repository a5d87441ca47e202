# PyPI's pylops as a conda package, for mirrors of conda-forge that lack it.
package:
  name: pylops
  version: ${{ env.get("PYLOPS_VERSION") }}

build:
  noarch: python
  script: ${{ PYTHON }} -m pip install --no-deps --no-index ${{ env.get("PYLOPS_WHEEL") }}

requirements:
  host: [python >=3.11, pip]
  run: [python >=3.11, numpy, scipy]
