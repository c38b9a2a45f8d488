"""The page on which candidates are reviewed, and the labels that they are given."""
