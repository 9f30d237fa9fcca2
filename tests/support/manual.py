"""Run as a script, this type-checks the manual's Python examples and the tutorial's plugin."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DEMO = ROOT / "docs/tutorial/steadyprice-demo"
BLOCK = re.compile(r"^```python.*?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def save_examples(directory):
    """Write each page's blocks as one module, since later ones build on earlier ones."""
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        blocks = [
            block for block in BLOCK.findall(page.read_text("utf-8")) if "--8<--" not in block
        ]
        if blocks:
            name = re.sub(r"\W", "_", str(page.relative_to(ROOT)))
            Path(directory, f"{name}.py").write_text("\n".join(blocks), "utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as pages:
        save_examples(pages)
        checked = [pages, DEMO / "src", DEMO / "tests/test_conformance.py"]
        sys.exit(subprocess.call([sys.executable, "-m", "mypy", "--strict", *checked], cwd=ROOT))
