"""`python -m dfal_api` is the `dfal` command."""

import sys

from dfal_api.cli import main

sys.exit(main())
