"""Lets `python -m steadyprice` run the command line."""

from steadyprice.cli import main

if __name__ == "__main__":
    main()
