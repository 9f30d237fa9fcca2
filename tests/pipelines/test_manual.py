"""Runs the manual's examples, page by page, and compares the outputs that they show.

A code block with a title is saved as that file. The other `sh` and `python` blocks are run in
order. A `text` block shows lines of the last output, with `...` for any text. Commands
that are slow or need external data are in `shell` blocks, which are not run.
"""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from steadyprice.runtime import limits
from support.commands import make_cli_runner
from support.data import ROOT

DOCS = ROOT / "docs"
CODE_BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES_WITH_EXAMPLES = [
    page.relative_to(DOCS).as_posix()
    for page in sorted(DOCS.glob("*/*.md"))
    # The plugin tutorial installs a package, so it has tox environments of its own.
    if page.name != "plugin.md" and re.search(r"^```(sh|python)$", page.read_text("utf-8"), re.M)
]


def run_command_line(cli, line):
    """Run `steadyprice` or `python -m`, and return the standard output of the former."""
    program, *arguments = shlex.split(line)
    if program == "python":
        runpy.run_module(arguments[1], run_name="__main__")
        return ""
    assert program == "steadyprice"
    output = cli(*arguments)
    assert output.exit_code == 0, output.stderr
    return output.stdout


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES)
@pytest.mark.filterwarnings("ignore:.*found in sys.modules", "ignore::FutureWarning")
def test_page_examples_run_and_print_the_shown_output(monkeypatch, tmp_path, capsys, page):
    if page == "how-to/pypsa.md":
        pytest.importorskip("pypsa")
    monkeypatch.chdir(tmp_path)
    cli = make_cli_runner(capsys)
    variables = {"__name__": __name__}
    stdout = ""
    for language, title, body in CODE_BLOCK.findall((DOCS / page).read_text("utf-8")):
        if "--8<--" in body:
            continue
        if title:
            Path(title).parent.mkdir(exist_ok=True)
            Path(title).write_text(body, "utf-8")
        elif language == "python":
            exec(body, variables)
            stdout = capsys.readouterr().out
        elif language == "sh":
            for line in body.replace("\\\n", "").splitlines():
                stdout = run_command_line(cli, line)
        elif language == "text":
            for line in body.splitlines():
                pattern = ".*".join(map(re.escape, line.split("...")))
                assert re.search(f"^{pattern}$", stdout, re.MULTILINE), stdout


def test_documented_limits_match_the_constants():
    table = (DOCS / "reference/limits.md").read_text("utf-8").partition("\n## ")[0]
    documented = re.findall(r"\| (\d[\d,e]*)( MiB)? \|", table)
    values = [
        float(number.replace(",", "")) * (2**20 if unit else 1) for number, unit in documented
    ]
    assert sorted(values) == sorted(
        value for name, value in vars(limits).items() if name.startswith("MAX_")
    )
