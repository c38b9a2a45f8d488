"""What every stage needs to add a pulsar's harmonics in phase."""
