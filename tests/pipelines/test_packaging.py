"""The wheel that holds everything repeats what its members declare. These keep the two in step."""

import tomllib

import pytest

import steadyprice
from steadyprice.pipeline.registry import FIRST_PARTY, get_registry
from support.data import ROOT

PLUGINS = sorted(path.parent for path in ROOT.glob("plugins/*/pyproject.toml"))
DIRECTORIES = [ROOT / "core", *PLUGINS]


def read_pyproject(directory):
    return tomllib.loads((directory / "pyproject.toml").read_text("utf-8"))


BUNDLE = read_pyproject(ROOT)["project"]
CORE, *_ = MEMBERS = [read_pyproject(directory)["project"] for directory in DIRECTORIES]


def merge_tables(tables):
    return sorted(pair for table in tables for pair in table.items())


def test_entry_points():
    entry_points = merge_tables(member["entry-points"]["steadyprice"] for member in MEMBERS)
    assert merge_tables([BUNDLE["entry-points"]["steadyprice"]]) == entry_points
    assert BUNDLE["scripts"] == CORE["scripts"]


def test_dependencies():
    requirements = {requirement for member in MEMBERS for requirement in member["dependencies"]}
    third_party = [
        requirement for requirement in requirements if not requirement.startswith("steadyprice")
    ]
    assert sorted(BUNDLE["dependencies"]) == sorted(third_party)
    extras = merge_tables(member.get("optional-dependencies", {}) for member in MEMBERS)
    assert merge_tables([BUNDLE["optional-dependencies"]]) == extras


def test_versions():
    assert CORE["version"] == steadyprice.__version__
    assert (BUNDLE["name"], BUNDLE["version"]) == (CORE["name"], f"{CORE['version']}+all")
    assert {member["requires-python"] for member in MEMBERS} == {BUNDLE["requires-python"]}


def test_bundle_holds_every_typed_package():
    packages = [
        marker.parent for directory in DIRECTORIES for marker in directory.glob("src/*/py.typed")
    ]
    listed = read_pyproject(ROOT)["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert sorted(ROOT / name for name in listed) == sorted(packages)
    assert len(packages) == len(DIRECTORIES)


@pytest.mark.parametrize("directory", PLUGINS, ids=lambda path: path.name)
def test_first_party_table_matches_the_registry(directory):
    name = read_pyproject(directory)["project"]["name"]
    assert name == f"steadyprice-{directory.name}"
    registered = {
        (entry.kind, entry.name)
        for entry in get_registry().entries
        if entry.origin.plugin == directory.name
    }
    assert registered == {
        (kind, part) for kind, parts in FIRST_PARTY[name].items() for part in parts
    }
