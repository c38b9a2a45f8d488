"""The pulsars that a search is for, which `plan` and `inject` count too."""
