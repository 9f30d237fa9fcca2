from steadyprice import read_case, write_case
from steadyprice.cli import run
from support.inputs import build_varied_case


def test_convert_round_trips_with_option_or_positional_target(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    write_case(build_varied_case(), "first.json")
    assert run(["convert", "first.json", "--out", "new/tables"]) == 0
    assert run(["convert", "new/tables", "second.json"]) == 0
    assert (tmp_path / "second.json").read_bytes() == (tmp_path / "first.json").read_bytes()
    assert run(["convert", "first.json", "merged.json", "--ignore", "network"]) == 0
    assert "network" in read_case("merged.json").ignored
    assert run(["convert", "first.json"]) == 2


def test_example_writes_a_template_and_needs_force_to_overwrite(capsys, tmp_path):
    arguments = ["example", "synthetic", "--out", str(tmp_path)]
    assert run(arguments) == 0
    assert read_case(tmp_path) == read_case("example:synthetic")
    assert (tmp_path / "storage.csv").read_text().startswith("name,carrier,max_level")
    assert run(arguments) == 2
    assert "--force" in capsys.readouterr().err
    assert run([*arguments, "--force"]) == 0


def test_example_lists_the_examples_and_suggests_one(capsys):
    assert run(["example"]) == 0
    assert "hydro-thermal" in capsys.readouterr().out
    assert run(["example", "sinthetic"]) == 2
    assert 'Did you mean "synthetic"?' in capsys.readouterr().err
