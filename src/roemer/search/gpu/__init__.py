"""The search on NVIDIA cards, through CuPy. CuPy is imported only when a card is asked for."""
