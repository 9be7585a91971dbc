"""`python -m fusiond`."""

from fusiond.cli import main

if __name__ == "__main__":
    main()
