"""`roemer doctor`: checks of a node, and its rates."""
