"""``python -m bayespen``."""

import sys

from bayespen.cli import main

if __name__ == "__main__":
    sys.exit(main())
