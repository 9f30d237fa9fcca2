"""Rewrite the tables of docs/benchmarks.md from the figures that the benchmarks recorded."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIGURE_DIRECTORY = Path(os.environ.get("STEADYPRICE_FIGURES", ROOT / "build/figures"))
PAGE = ROOT / "docs/benchmarks.md"
BLOCK = re.compile(r"(<!-- begin (\w+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)
TEST_NAME_COMMENT = re.compile(r"<!-- (.+) --> \|$")


def describe_machine():
    listing = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = re.search(r"model name\s*: (.*)", listing)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "highspy", "pyscipopt"))
    core_count = os.process_cpu_count()
    return (
        f"Measured on {core_count} cores of {processor[1] if processor else platform.machine()}"
        f", under {platform.system()}, with Python {platform.python_version()}, {libraries}.\n"
    )


def format_table(module, previous_table):
    """Return the rows of one benchmark file, or None if it has not run.

    A comment in each row names its test. The rows of a test that has not run stay as they are.
    """
    rows = {}
    for line in previous_table.splitlines(keepends=True):
        if comment := TEST_NAME_COMMENT.search(line):
            rows.setdefault(comment[1], []).append(line)
    files = sorted(FIGURE_DIRECTORY.glob(f"{module}.*.json"), key=lambda path: path.stat().st_mtime)
    for path in files:
        test = path.stem.removeprefix(f"{module}.test_")
        rows[test] = [
            f"| {row['measure']} | {row['measured']} <!-- {test} --> |\n"
            for row in json.loads(path.read_text())
            if row["publish"]
        ]
    lines = [line for test_rows in rows.values() for line in test_rows]
    return "".join(["| Measure | Measured |\n|---|---|\n", *lines]) if files else None


def replace_block(block):
    content = describe_machine() if block[2] == "machine" else format_table(block[2], block[3])
    return block[0] if content is None else f"{block[1]}\n{content}\n{block[4]}"


if __name__ == "__main__":
    PAGE.write_text(BLOCK.sub(replace_block, PAGE.read_text()))
