"""`python -m jaxpop`."""

import sys

from jaxpop.cli import main

if __name__ == "__main__":
    sys.exit(main())
