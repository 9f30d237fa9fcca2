import subprocess
import sys
from xml.etree import ElementTree

import pytest

from steadyprice import InputError, write_result
from steadyprice.cli import run
from steadyprice_report import Html
from support.results import FORMULA, MARKUP, build_full_result, build_plain_result


def read_svg_texts(path):
    return {element.text for element in ElementTree.parse(path).iterfind(".//{*}text")}


def test_every_chart_is_saved_as_svg_with_its_names_as_text(tmp_path):
    Html(figures="svg").write([build_full_result()], tmp_path / "day.html")
    page = (tmp_path / "day.html").read_text("utf-8")
    assert len(list(tmp_path.glob("day-*.svg"))) == page.count('<div class="chart"')
    assert {MARKUP, FORMULA, "Power (MW)"} <= read_svg_texts(tmp_path / "day-dispatch.svg")
    assert "1e−02" in read_svg_texts(tmp_path / "day-convergence.svg")
    assert {"Unstabilized", "Stabilized"} <= read_svg_texts(tmp_path / "day-prices.svg")


def test_report_command_writes_a_page_and_png_files_beside_the_result(tmp_path):
    write_result(build_plain_result(), tmp_path)
    assert run(["report", str(tmp_path / "result.json"), "--figures", "png"]) == 0
    assert "made up: approximate convex hull prices (inexact oracle)" in (
        tmp_path / "report.html"
    ).read_text("utf-8")
    assert (tmp_path / "report-prices.png").read_bytes().startswith(b"\x89PNG")


def test_report_command_never_overwrites_a_result(tmp_path, capsys):
    result = write_result(build_plain_result(), tmp_path)[-1]
    before = result.read_bytes()
    assert run(["report", str(tmp_path), "--out", str(result)]) == 2
    assert result.read_bytes() == before
    assert ".html" in capsys.readouterr().err


def test_page_needs_a_result(tmp_path):
    with pytest.raises(InputError, match="at least one"):
        Html().write([], tmp_path / "report.html")


def test_page_imports_no_plotting_library(tmp_path):
    write_result(build_plain_result(), tmp_path)
    command = [sys.executable, "-X", "importtime", "-m", "steadyprice", "report", tmp_path]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "steadyprice_report.page" in imports
    assert "matplotlib" not in imports
    assert " plotly" not in imports
