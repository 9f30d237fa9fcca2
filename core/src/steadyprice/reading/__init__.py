"""Reading and writing cases, and the parsing tools for reader plugins."""

from typing import TYPE_CHECKING

from steadyprice.parsing.json_documents import Node, field_names
from steadyprice.parsing.source import Source
from steadyprice.reading.detection import read_case
from steadyprice.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from steadyprice.parsing.sheets import Row
    from steadyprice.reading.prices import PriceTable, parse_prices
    from steadyprice.reading.quadratic import chords
    from steadyprice.reading.writing import write_case
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "PriceTable": "prices",
            "parse_prices": "prices",
            "Row": ".parsing.sheets",
            "chords": "quadratic",
            "write_case": "writing",
        },
    )

__all__ = [
    "Node",
    "PriceTable",
    "Row",
    "Source",
    "chords",
    "field_names",
    "parse_prices",
    "read_case",
    "write_case",
]
