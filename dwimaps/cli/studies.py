"""The commands that calibrate and validate."""

COMMANDS = ()
