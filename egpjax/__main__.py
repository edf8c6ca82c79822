"""`python -m egpjax`, also installed as `egpjax`."""

import sys

from ._cli import command

if __name__ == "__main__":
    sys.exit(command())
