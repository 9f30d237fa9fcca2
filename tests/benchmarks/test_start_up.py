"""How long the commands that solve nothing take, against the import of NumPy."""

import pytest

REPEATS = 15


@pytest.mark.parametrize("command", ["--help", "plugins"])
def test_start_up(command, run_process, record):
    numpy = run_process("python", "-c", "import numpy", repeats=REPEATS).seconds
    seconds = run_process("steadyprice", command, repeats=REPEATS).seconds
    measured = f"{seconds / numpy:.2f} times ({seconds:.3f} s against {numpy:.3f} s)"
    measure = f'`steadyprice {command}` against `python -c "import numpy"`'
    record(measure, measured, "at most 2 times", seconds <= 2 * numpy)
