"""The signal models, one family a file."""
