"""The steps of `compare`: a region as one voxel, and the tables of its fits."""
