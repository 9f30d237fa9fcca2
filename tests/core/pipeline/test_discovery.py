"""Finding entry points."""

from steadyprice.pipeline.registry import list_entry_points
from support.commands import install_plugin


def test_discovery_finds_a_plugin_with_its_distribution(tmp_path, monkeypatch):
    install_plugin(tmp_path, "acme_parts", "ANSWER = 42")
    monkeypatch.syspath_prepend(tmp_path)
    (entry_point,) = [
        candidate for candidate in list_entry_points() if candidate.name == "acme_parts"
    ]
    assert (entry_point.package, entry_point.version, entry_point.load_plugin().ANSWER) == (
        "acme_parts",
        "1.0",
        42,
    )
