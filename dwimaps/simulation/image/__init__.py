"""The walk in a segmented image."""
