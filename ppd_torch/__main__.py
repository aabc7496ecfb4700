"""`python -m ppd_torch` is the command `ppd-torch`."""

import sys

from ppd_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
