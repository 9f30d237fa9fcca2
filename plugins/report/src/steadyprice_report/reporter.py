"""The reporter `html`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from attrs import frozen

from steadyprice import InputError, write_report_files

if TYPE_CHECKING:
    from steadyprice import Result, Run
    from steadyprice_report.model import Section


@frozen(kw_only=True)
class Html:
    """One self-contained HTML page with a summary, charts and tables.

    Attributes:
        figures: Also save each chart beside the page, as `<page>-<chart>.png` or `.svg`.
    """

    figures: Literal["png", "svg"] | None = None

    def write(self, results: Sequence[Result], path: Path) -> None:
        """Write one page on the results. Several are first compared, then shown one by one."""
        from steadyprice_report.sections import build_sections

        if not results:
            raise InputError("a report needs at least one result")
        self._write_sections(build_sections(results), Path(path))

    def write_runs(self, runs: Sequence[Run], path: Path) -> None:
        """Write one page on a comparison: performance profiles, and convergence case by case."""
        from steadyprice_report.comparison import build_comparison_sections

        expected_count = len({run.case for run in runs}) * len({run.pipeline for run in runs})
        distinct_count = len({(run.case, run.pipeline) for run in runs})
        if not runs or not expected_count == distinct_count == len(runs):
            raise InputError("a comparison needs one run of each pipeline on each case")
        self._write_sections(build_comparison_sections(runs), Path(path))

    def _write_sections(self, sections: Sequence[Section], path: Path) -> None:
        from steadyprice_report.page import render_page

        contents = {path: render_page(sections)}
        if self.figures is not None:
            from steadyprice_report.images import render_image

            for chart in (chart for section in sections for chart in section.charts):
                image_path = path.with_name(f"{path.stem}-{chart.name}.{self.figures}")
                contents[image_path] = render_image(chart, self.figures)
        write_report_files(contents)
