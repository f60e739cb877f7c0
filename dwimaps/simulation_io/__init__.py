"""A simulation's files. They lie above `simulation/`, which holds physics alone."""
