import gzip
import json
import os
import threading
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyprice import CaseWarning, InputError, PluginError, read_case
from steadyprice.reading import Source
from steadyprice.reading.pglib import PglibReader
from steadyprice.runtime import limits
from support.inputs import build_pglib_document, get_read_error, register_component, save_json


def save_content(tmp_path, content):
    path = tmp_path / "case.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_json_is_independent_of_encoding(tmp_path, encoding, compress):
    assert Source(save_content(tmp_path, compress('\n {"Gösgen": 1}'.encode(encoding)))).json == {
        "Gösgen": 1
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("row_count", [0, 30_000])
def test_text_keeps_rare_non_ascii_characters(tmp_path, encoding, row_count):
    for name in ("€", "£", "m³/s", "°", "São Simão", "ÅÄÖ", "Œuvre – 1"):
        text = "name,max_output\n" + "G,100.5\n" * row_count + f"{name},100\n"
        assert Source(save_content(tmp_path, text.encode(encoding))).text == text


def test_text_rejects_invalid_bytes_after_a_byte_order_mark(tmp_path):
    with pytest.raises(InputError, match="UTF-8"):
        Source(save_content(tmp_path, '{"a": 1}'.encode("utf-16") + b"\x00\xd8a\x00")).root()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ('{\n"a": 1,\n  "b" 2}', "line 3, column 7"),
        ('{"a": [1, 2', "is the file complete?"),
        ('{"a": 1} {"b": 2}', "line 1, column 10"),
        ('{"units": {"G1": {}, "G1": {}}}', '"G1" is used more than once in units'),
        ('{"a": 1, "a": "\\u003a"}', '"a" is used more than once'),
        ('{"a": "\\ud800"}', "unpaired surrogate"),
        ('{"a": ' + "9" * 5000 + "}", "thousands of digits"),
        ('{"a": ' + "[" * 64 + "]" * 64 + "}", "nested more than 64 deep"),
        ('{"a": ' + "[" * 10**6, "nested more than 64 deep"),
        (gzip.compress(b'{"a": 1}')[:-6], "damaged or cut short"),
        ('{"apples": 1}', "JSON with the keys apples"),
        (b"PK\x03\x04", "save each sheet"),
        (bytes(range(1, 256)), "no reader knows this format"),
    ],
    ids=lambda value: str(value)[:20],
)
@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
def test_invalid_file_is_rejected_with_its_cause(tmp_path, content, cause):
    message = get_read_error(save_content(tmp_path, content))
    assert cause in message
    assert "case.json" in message


@given(depth=st.integers(60, 68), text=st.text('[]{}"\\:x'))
def test_nesting_limit_ignores_brackets_in_strings(tmp_path, depth, text):
    document = text
    for _ in range(depth):
        document = {text: document}
    source = Source(save_content(tmp_path, json.dumps(document)))
    if depth <= limits.MAX_NESTING:
        assert source.json == document
    else:
        with pytest.raises(InputError, match="nested"):
            source.root()


def test_extra_closing_brace_warns(tmp_path):
    with pytest.warns(CaseWarning, match="too many"):
        assert Source(save_content(tmp_path, '{"a": 1}\n}\n')).json == {"a": 1}


def test_oversized_gzip_is_rejected_in_bounded_memory(tmp_path):
    path = save_content(tmp_path, gzip.compress(b" " * 2**24) * 64)
    read_case(save_json(tmp_path.parent, build_pglib_document()))  # Imports are not to be measured.
    tracemalloc.start()
    try:
        assert "more than 512 MiB" in get_read_error(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_case_is_read_from_a_named_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=[json.dumps(build_pglib_document())]).start()
    assert len(read_case(pipe).units) == 2


def test_missing_file_suggests_a_sibling_or_an_example(tmp_path):
    path = save_json(tmp_path, {})
    assert f'Did you mean "{path}"?' in get_read_error(tmp_path / "csae.json")
    assert 'Did you mean "example:synthetic"?' in get_read_error("synthetic")


class UnsupportedFeatureReader(PglibReader):
    def read(self, source):
        for name in "ABCDE":
            source.refuse("fuel-limits", f'unit "{name}"')
        source.refuse("contingencies", 'line "L"')
        return super().read(source)


@pytest.fixture
def path(tmp_path):
    return save_json(tmp_path, build_pglib_document())


def test_unsupported_features_are_listed_in_one_error(path):
    message = get_read_error(path, reader=UnsupportedFeatureReader())
    assert 'fuel-limits: unit "A"; unit "B"; unit "C"; and 2 more' in message
    assert message.endswith("--ignore fuel-limits --ignore contingencies")


def test_ignored_features_are_recorded(path):
    assert "fuel-limits" not in get_read_error(
        path, reader=UnsupportedFeatureReader(), ignore=["Fuel limits"]
    )
    case = read_case(
        path, reader=UnsupportedFeatureReader(), ignore=["fuel_limits", "contingencies", "network"]
    )
    assert case.ignored == ("contingencies", "fuel-limits")


def test_misspelt_feature_gets_a_suggestion(path):
    assert 'Did you mean "fuel-limits"?' in get_read_error(
        path, reader=UnsupportedFeatureReader(), ignore=["fuel-limit"]
    )
    assert 'Did you mean "network"?' in get_read_error(path, ignore=["netwrok"])


def test_absent_feature_warns_and_is_not_recorded(path):
    with pytest.warns(CaseWarning, match='no feature "contingencies"'):
        assert read_case(path, ignore=["contingencies"]).ignored == ()


class CrashingReader:
    def recognizes(self, source):
        raise RuntimeError("out of order")

    def read(self, source):
        raise RuntimeError("out of order")


@pytest.mark.parametrize("broken", [CrashingReader, "no_such_module:Reader"])
def test_broken_reader_is_skipped_and_named(monkeypatch, tmp_path, path, broken):
    register_component(monkeypatch, "reader", "broken", broken, priority=99)
    assert len(read_case(path).units) == 2
    with pytest.raises(PluginError, match="steadyprice-extra"):
        read_case(path, reader="broken")
    assert "steadyprice-extra" in get_read_error(save_content(tmp_path, "what is this?"))
