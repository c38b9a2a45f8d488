"""What all work on NVIDIA cards shares. CuPy is imported only when a card is asked for."""
