"""The steps of `calibrate`: train for one protocol, and store the training in a file."""
