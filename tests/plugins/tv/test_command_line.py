import json

import pytest

from steadyprice.cli import run

SOLVE = ["solve", "example:synthetic", "--json"]


def run_solve_command(capsys, *arguments):
    assert run([*SOLVE, *arguments]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("stabilizer", "message"),
    [
        ("tv:alpha=-5", "expected a number that is not negative"),
        ("max-jump:alpha=[1,2]", "alpha has 2 values; expected one number, or 13"),
        ("tv:alpha=5,shift=0.02", "expected only one of them"),
        ("tv:alpha=auto,shift=0.02", "expected only one of them"),
        ("tv:max_loss=0.01,shift=0.02", "expected only one of them"),
        ("tv:shift=2", "expected a share of demand from 0 to 1"),
        ("tv:shift=0.1,limit=5", "are mutually exclusive"),
        ("tv:rush=[evening:17-20]", "expected periods from 1 to 14"),
        ("tv:alpha=auto,series=enrgy", 'Did you mean "energy"?'),
    ],
)
def test_invalid_weight_exits_2_and_states_expected_value(capsys, stabilizer, message):
    assert run([*SOLVE, "--stabilizer", stabilizer]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize("oracle", [[], ["--oracle", "noisy:error=0.15"]])
def test_default_weight_equals_alpha_auto(capsys, oracle):
    default = run_solve_command(capsys, *oracle, "--stabilizer", "tv")
    assert (
        default["prices"]
        == run_solve_command(capsys, *oracle, "--stabilizer", "tv:alpha=auto")["prices"]
    )
    assert default["pipeline"]["stabilizers"][0]["options"]["alpha"] > 0


def test_rush_option_from_flag_or_file_preserves_peak(capsys, tmp_path):
    file = tmp_path / "pipeline.toml"
    file.write_text('[[stabilizers]]\nname = "tv"\nalpha = 400\nrush = { morning = "4-5" }\n')
    flat = run_solve_command(capsys, "--stabilizer", "tv:alpha=400")["prices"]["energy"]
    peaked = run_solve_command(capsys, "--stabilizer", "tv:alpha=400,rush=[morning:4-5]")["prices"][
        "energy"
    ]
    assert max(flat) < 20 < 350 < peaked[3]
    assert run_solve_command(capsys, "--pipeline", str(file))["prices"]["energy"] == peaked


def test_summary_suggests_max_loss_for_exact_prices(capsys):
    command = ["solve", "example:synthetic", "--quiet", "--stabilizer"]
    suggestion = "tv:alpha=auto,max_loss=0.001"
    assert run([*command, "tv"]) == 0
    output = capsys.readouterr()
    assert f"--stabilizer {suggestion}," in output.out
    assert output.err == ""
    assert run([*command, "tv:max_loss=0.3"]) == 0
    assert "smooth further" not in capsys.readouterr().out


@pytest.mark.parametrize("name", ["tv", "max-jump", "squared-jump"])
def test_huge_weight_gives_constant_prices(capsys, name):
    result = run_solve_command(capsys, "--stabilizer", f"{name}:alpha=1e9")
    assert result["status"] == "converged"
    assert result["total_variation"] < 1e-4
