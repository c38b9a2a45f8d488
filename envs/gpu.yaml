# From the root of the checkout: conda env create --file envs/gpu.yaml, then pip install --no-deps .
# It holds CUDA's libraries. The node needs only an NVIDIA driver for CUDA 12.
name: roemer-gpu
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --requirement cpu.txt
      - --requirement gpu.txt
