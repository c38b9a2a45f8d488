"""`roemer fold`: one beam, folded with a timing solution."""
