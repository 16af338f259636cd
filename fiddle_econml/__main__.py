"""`python -m fiddle_econml` is the `fiddle-econml` command."""

import sys

from fiddle_econml._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
