"""The `steadyprice` command group, and the mapping of exceptions to messages and exit codes."""

import importlib
import os
import time
from collections.abc import Sequence

import click

from steadyprice import __version__
from steadyprice.cli import console, process
from steadyprice.errors import OUT_OF_MEMORY, SteadypriceError, is_out_of_memory
from steadyprice.runtime.inputs import track_inputs

_COMMAND_MODULES = {
    "check": "case_commands",
    "compare": "compare_command",
    "convert": "case_commands",
    "example": "case_commands",
    "explain": "report_commands",
    "export": "case_commands",
    "plugins": "report_commands",
    "report": "report_commands",
    "roll": "pricing_commands",
    "settle": "settle_command",
    "solve": "pricing_commands",
    "solve-stochastic": "pricing_commands",
    "sweep": "pricing_commands",
}
"""The module that defines each command, as the function `run_<command>`."""


class _LazyGroup(click.Group):
    """Imports a command's module only when the command is requested."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMAND_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For an unknown name, click suggests a match among the loaded commands, so load them all.
        names = [cmd_name] if cmd_name in _COMMAND_MODULES else _COMMAND_MODULES
        for name in names:
            module = importlib.import_module(f"{__package__}.{_COMMAND_MODULES[name]}")
            self.add_command(getattr(module, f"run_{name.replace('-', '_')}"))
        return self.commands.get(cmd_name)


@click.group(
    "steadyprice",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="%(prog)s %(version)s")
def commands() -> None:
    """Convex hull prices for unit commitment, by stabilized Lagrangian decomposition.

    To begin, try: steadyprice solve example:synthetic --out out

    Exit codes: 0 done; 1 a failure, a stalled run, or `check` found a violation; 2 bad input or
    usage; 3 an infeasible case; 130 interrupted.
    """


def run(arguments: Sequence[str], elapsed_seconds: float = 0.0) -> int:
    """Run one command and return its exit code. An exception is printed as an error message.

    Args:
        arguments: The command line, without the program's name.
        elapsed_seconds: Time already used by the process, which counts against `--time-limit`.
    """
    start_time = time.monotonic() - elapsed_seconds
    try:
        with console.redirect_warnings(), process.interrupt_on_sigterm(), track_inputs():
            exit_code = commands.main(
                arguments, "steadyprice", standalone_mode=False, obj=start_time
            )
        return int(exit_code or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort, KeyboardInterrupt:
        console.print_stderr("interrupted")
        return process.EXIT_INTERRUPTED
    except Exception as error:
        if os.environ.get("STEADYPRICE_TRACEBACK"):
            raise
        if is_out_of_memory(error):  # The component that raised it is not necessarily the cause.
            console.print_stderr(f"error: {OUT_OF_MEMORY}")
            return 1
        console.print_stderr(f"error: {_describe_error(error)}")
        return error.exit_code if isinstance(error, SteadypriceError) else 1


def _describe_error(error: Exception) -> str:
    if isinstance(error, SteadypriceError | OSError):
        return str(error)
    return (
        f"unexpected {type(error).__name__}: {error}\n"
        "This is a bug in steadyprice or a plugin. Set STEADYPRICE_TRACEBACK=1 for the traceback."
    )
