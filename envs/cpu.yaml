# From the root of the checkout: conda env create --file envs/cpu.yaml, then pip install --no-deps .
name: roemer
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --requirement cpu.txt
