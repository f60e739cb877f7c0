"""`python -m dwimaps`."""

from dwimaps.cli import main

if __name__ == "__main__":
    main()
