"""A corrupted document is either read or rejected with an `InputError`."""

import contextlib
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import CaseWarning, InputError
from support.formats import generate_egret_document, generate_ucjl_document, read_document

INVALID_VALUES = [
    None,
    True,
    0,
    -1,
    0.5,
    1e-300,
    1e15,
    -1e15,
    1e300,
    "",
    "a",
    [],
    [[]],
    [0, 0],
    {},
    {"": {}},
]


def iterate_entries(value):
    """Yield each (container, key) in a document, but only the first two entries of a list."""
    keys = list(value) if isinstance(value, dict) else range(min(len(value), 2))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from iterate_entries(value[key])


@pytest.mark.parametrize("make_document", [generate_ucjl_document, generate_egret_document])
@settings(max_examples=60)
@given(seed=st.integers(0, 5), data=st.data())
def test_mutated_document_raises_only_input_error(tmp_path, make_document, seed, data):
    document = make_document(seed)
    entries = list(iterate_entries(document))
    container, key = entries[data.draw(st.integers(0, len(entries) - 1))]
    if data.draw(st.integers(0, 7)):
        container[key] = data.draw(st.sampled_from(INVALID_VALUES))
    else:
        del container[key]
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", CaseWarning)
        assert read_document(tmp_path, document).balances
