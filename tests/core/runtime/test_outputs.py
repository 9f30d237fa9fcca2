"""The manifest of an output directory."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyprice import InputError
from steadyprice.runtime.output_kinds import REPORT, RESULT
from steadyprice.runtime.outputs import MANIFEST_FILE, guard_plugin_output, write_output

WRITERS = {"result": RESULT, "report": REPORT, "user": None}


@given(st.lists(st.tuples(st.sampled_from(list(WRITERS)), st.sampled_from("ab")), max_size=8))
def test_write_output_replaces_only_files_of_same_kind(steps):
    expected = {}
    last_writers = {}
    with tempfile.TemporaryDirectory() as directory:
        for index, (writer, name) in enumerate(steps):
            path = Path(directory, name)
            content = str(index).encode()
            if writer == "user":
                path.write_bytes(content)
            elif last_writers.get(name, writer) == writer:
                write_output(path, content, WRITERS[writer])
            else:
                with pytest.raises(InputError, match="refusing to overwrite"):
                    write_output(path, content, WRITERS[writer])
                continue
            expected[name] = content
            last_writers[name] = writer
        assert {name: Path(directory, name).read_bytes() for name in expected} == expected


def test_manifest_stays_valid_if_the_writer_dies_before_replacing_the_file(tmp_path):
    path = tmp_path / "page.html"
    write_output(path, b"first", REPORT)
    write_output(path, b"second", REPORT)
    path.write_bytes(b"first")
    write_output(path, b"third", REPORT)
    assert path.read_bytes() == b"third"


@pytest.mark.parametrize("manifest", ["{", "[]", '{"files": {"page.html": 1}}'])
def test_damaged_manifest_permits_nothing(tmp_path, manifest):
    write_output(tmp_path / "page.html", b"first", REPORT)
    (tmp_path / MANIFEST_FILE).write_text(manifest)
    with pytest.raises(InputError, match="not an earlier run's report"):
        write_output(tmp_path / "page.html", b"second", REPORT)


def test_symbolic_link_is_not_replaced(tmp_path):
    write_output(tmp_path / "page.html", b"first", REPORT)
    (tmp_path / "latest.html").symlink_to("page.html")
    with pytest.raises(InputError, match="symbolic link"):
        write_output(tmp_path / "latest.html", b"second", REPORT)


def test_plugin_output_is_replaceable_until_a_user_edits_it(tmp_path):
    path = tmp_path / "page.txt"
    for content in ("first", "second"):
        with guard_plugin_output(path, REPORT):
            path.write_text(content)
    path.write_text("edited")
    with pytest.raises(InputError, match="has changed"), guard_plugin_output(path, REPORT):
        path.write_text("third")
