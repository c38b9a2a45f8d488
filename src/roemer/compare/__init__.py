"""Compare candidates with each other and with known pulsars. No row is ever deleted."""
