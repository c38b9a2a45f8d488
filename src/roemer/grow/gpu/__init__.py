"""Growth on NVIDIA cards. Each .cu file follows the Python module of its name."""
