"""The option `--verbose`."""

import logging

import pytest

import steadyprice
from steadyprice.cli import commands
from steadyprice.pipeline.registry import Origin, RegistryEntry, get_registry
from support.results import build_plain_result

WARNING_LINES = ["warning: core warning", "warning: plugin warning"]
INFO_LINES = ["info: core info", "info: plugin info"]
DEBUG_LINES = ["debug: steadyprice.dual: core debug", "debug: steadyprice_demo.x: plugin debug"]


@pytest.fixture
def log_lines(cli, monkeypatch):
    """Return a function that runs a solve which logs at every level, and returns its log."""

    def log_and_return(*_, **__):
        for name, origin in (("steadyprice.dual", "core"), ("steadyprice_demo.x", "plugin")):
            logger = logging.getLogger(name)
            logger.warning("%s warning", origin)
            logger.info("%s info", origin)
            logger.debug("%s debug", origin)
        logging.getLogger("another_library").debug("unrelated")
        return build_plain_result()

    def run_solve(*flags):
        output = cli("solve", "example:synthetic", "--json", *flags)
        assert output.json["bound"] == 987.5
        return [line for line in output.stderr.splitlines() if "core" in line or "plugin" in line]

    origin = Origin("demo", "steadyprice-demo", "1.0")
    entry = RegistryEntry("reporter", "demo", "steadyprice_demo.x:Reporter", None, origin)
    monkeypatch.setattr(get_registry(), "entries", [*get_registry().entries, entry])
    monkeypatch.setattr(steadyprice, "solve", log_and_return)
    return run_solve


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], WARNING_LINES),
        (["--verbose"], WARNING_LINES + INFO_LINES),
        (["-v", "--quiet"], WARNING_LINES + INFO_LINES),
        (["-vv"], WARNING_LINES + INFO_LINES + DEBUG_LINES),
        (["-vvv"], WARNING_LINES + INFO_LINES + DEBUG_LINES),
    ],
)
def test_verbose_selects_the_log_level_and_keeps_json_valid(log_lines, flags, expected):
    assert set(expected) <= set(lines := log_lines(*flags))
    assert {line.partition(":")[0] for line in lines} == {
        line.partition(":")[0] for line in expected
    }
    assert all(lines.count(line) == 1 for line in expected)


def test_verbose_restores_the_loggers(log_lines):
    logger = logging.getLogger("steadyprice")
    state = (logger.level, list(logger.handlers), logger.propagate)
    log_lines("-vv")
    assert (logger.level, logger.handlers, logger.propagate) == state


def test_verbose_shows_the_log_of_a_real_solve(cli, case_file):
    output = cli("solve", case_file(), "--quiet", "--verbose", "--json")
    assert output.json["status"] == "converged"
    assert output.stderr.startswith("info: ")


@pytest.mark.parametrize("command", commands.list_commands(None))
def test_verbose_is_an_option_of_every_command(cli, command):
    assert "-v, --verbose" in cli(command, "--help").stdout
