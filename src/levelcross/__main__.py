"""`python -m levelcross`."""

from levelcross.cli import main

if __name__ == "__main__":
    main(prog_name="levelcross")
