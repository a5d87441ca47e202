schema_version: 1

context:
  # Reading a file needs rattler-build's flag --experimental.
  version: ${{ load_from_file("../pyproject.toml").project.version }}

package:
  name: astra-wmg
  version: ${{ version }}

source:
  path: ..

build:
  number: 0
  noarch: python
  script: ${{ PYTHON }} -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - astra-wmg = astra_wmg.cli:main

requirements:
  host:
    - python >=3.11
    - pip
    - setuptools >=77
  run:
    - python >=3.11
    - array-api-compat >=1.11
    - astra-toolbox >=2.3
    - cachetools >=6.2
    - charset-normalizer >=3.4
    - ducc0 >=0.38
    - filelock >=3.16
    - numba >=0.61
    - numpy >=2.0
    - platformdirs >=4.3
    - psutil >=5.9
    - pylops >=2.8
    - scipy >=1.13
    - threadpoolctl >=3.5
    - tqdm >=4.66

tests:
  - script:
      - python check_install.py
      - astra-wmg --version
    files:
      recipe:
        - check_install.py

about:
  summary: Fast iterative CT reconstruction for the ASTRA toolbox, by wavelet multigrid
  license: GPL-3.0-or-later
  license_file: LICENSE
