"""The options of every command: their declarations, and the parsing of their values."""
