"""Growth: follow weak peaks of short stretches outwards in time, adding in phase."""
