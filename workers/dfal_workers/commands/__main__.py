"""The `dfal` command of the small package, which has only what a site's owner needs."""

import sys

from dfal_workers.commands import policy, site
from dfal_workers.commands.running import parser_for, run_command


def main() -> int:
    parser = parser_for((site, policy), "Let a dfal service fit models to this site's tables.")
    return run_command(parser, sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
