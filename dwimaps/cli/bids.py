"""The command for a whole BIDS study."""

COMMANDS = ()
