"""Renders the HTML page. Its style, scripts and data are inline, and it loads nothing."""

import importlib.util
from collections.abc import Sequence
from html import escape
from pathlib import Path

import orjson

from steadyprice import SteadypriceError
from steadyprice_report.model import Chart, Plot, Section, Table
from steadyprice_report.plotly_figures import build_figure

_ASSET_DIRECTORY = Path(__file__).parent
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def render_page(sections: Sequence[Section]) -> bytes:
    """Return the page. The scripts come last, so that the text appears before they are parsed."""
    figures = {chart.name: build_figure(chart) for section in sections for chart in section.charts}
    # Escaping "<" keeps a name in the data from closing the script element.
    data = orjson.dumps(figures, option=orjson.OPT_SERIALIZE_NUMPY).replace(b"<", rb"\u003c")
    body = "\n".join(
        _render_section(section, is_first=section is sections[0]) for section in sections
    )
    document = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_CONTENT_SECURITY_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(sections[0].title)} · steadyprice</title>
<style>{(_ASSET_DIRECTORY / "page.css").read_text("utf-8")}</style>
</head>
<body>
<main>
{body}
</main>
"""
    scripts = [
        b'<script id="figures" type="application/json">%b</script>\n' % data,
        b"<script>%b</script>\n" % _read_plotly_script(),
        b"<script>%b</script>\n" % (_ASSET_DIRECTORY / "page.js").read_bytes(),
    ]
    return b"".join([document.encode(), *scripts, b"</body>\n</html>\n"])


def _render_section(section: Section, *, is_first: bool) -> str:
    heading = "h1" if is_first else "h2"
    figures = "".join(
        f"<div><dt>{escape(label)}</dt><dd>{escape(value)}</dd></div>"
        for label, value in section.key_figures
    )
    cards = f'<dl class="key-figures">{figures}</dl>' if figures else ""
    parts = [
        f"<{heading}>{escape(section.title)}</{heading}>",
        cards if is_first else "",
        '<div class="paragraphs">',
        *(f"<p>{escape(paragraph)}</p>" for paragraph in section.paragraphs),
        "</div>",
        "" if is_first else cards,
        *map(_render_table, section.leading_tables),
        *map(_render_chart, section.charts),
        *map(_render_table, section.tables),
    ]
    return "<section>\n{}\n</section>".format("\n".join(parts))


def _render_chart(chart: Chart) -> str:
    title = escape(chart.title)
    buttons = "".join(
        f'<button data-format="{kind}" title="Save this chart">{kind.upper()}</button>'
        for kind in ("png", "svg")
    )
    heading = title
    if isinstance(chart, Plot) and chart.alternatives:
        options = (
            f"<option>{escape(plot.title)}</option>" for plot in (chart, *chart.alternatives)
        )
        heading = f'<select aria-label="Select a chart">{"".join(options)}</select>'
    return (
        f"<figure><figcaption><h3>{heading}</h3>{buttons}<p>{escape(chart.caption)}</p></figcaption>"
        f'<div class="chart" id="{chart.name}" role="img" aria-label="{title}"></div></figure>'
    )


def _render_table(table: Table) -> str:
    def render_row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>{}</tr>".format("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells))

    rows = "".join(render_row("td", cells) for cells in table.rows)
    css_class = "numbers" if table.numeric else "labels"
    return (
        f'<div class="table {css_class}"><h3>{escape(table.title)}</h3>'
        f"<table><thead>{render_row('th', table.header)}</thead><tbody>{rows}</tbody></table></div>"
    )


def _read_plotly_script() -> bytes:
    package = importlib.util.find_spec("plotly")
    if package is None or package.origin is None:
        raise SteadypriceError("the report needs plotly: pip install plotly")
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_bytes()
