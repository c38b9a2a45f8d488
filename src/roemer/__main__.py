"""`python -m roemer`."""

from roemer.cli.app import main

main()
