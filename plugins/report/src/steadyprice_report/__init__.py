"""The reporter `html`: a self-contained HTML page, and its charts as images."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["Html"]

if TYPE_CHECKING:
    from steadyprice_report.reporter import Html
else:
    __getattr__, __dir__ = on_first_use(__name__, {"Html": "reporter"})


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Register the reporter."""
    registrar.add("reporter", "html", "steadyprice_report:Html", priority=100)
