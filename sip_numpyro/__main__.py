"""``python -m sip_numpyro`` is the ``sip-numpyro`` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
