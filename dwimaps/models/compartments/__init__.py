"""The compartments that come with dwimaps."""
