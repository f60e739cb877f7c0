"""The steps of a fit: plan it, select the voxels, execute it."""
