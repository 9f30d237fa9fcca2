"""The command line. Each command imports the library when it runs, so that start-up is fast."""

import sys
from typing import TYPE_CHECKING

from steadyprice.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from steadyprice.cli.group import commands, run
else:
    __getattr__, __dir__ = on_first_use(__name__, {"commands": "group", "run": "group"})

__all__ = ["commands", "main", "run"]


def main() -> None:
    """Tune the process, run the command in `sys.argv`, and exit with its code."""
    from steadyprice.cli import process

    with process.tune_process():
        from steadyprice.cli.group import run

        exit_code = run(sys.argv[1:], elapsed_seconds=process.get_startup_seconds())
    sys.exit(exit_code)
