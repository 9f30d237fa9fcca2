"""Time and memory of the pricing rules on a given schedule, against a plain solve."""

import json

import pytest

from support import rule_times
from support.data import get_data_path, get_pglib_path


def test_rules_on_ferc(record, run_process):
    name = "ferc/2015-01-01_lw"
    record_rule_times(
        record, name, run_process("python", rule_times.__file__, get_pglib_path(name))
    )


def test_rules_with_contingencies(record, run_process):
    path = get_data_path("ucjl/secure/case1888rte.json.gz")
    run = run_process("python", rule_times.__file__, path)
    record_rule_times(record, "case1888rte with contingencies", run)


def record_rule_times(record, case_name, run):
    figures = json.loads(run.stdout)
    print(figures)
    for remarks in figures["remarks"].values():
        assert not [
            remark for remark in remarks if "no prices" in remark or "not optimal" in remark
        ]
    assert figures["make_whole"] == pytest.approx(0, abs=0.01)

    plain_seconds = figures["plain_seconds"]
    rule_seconds = figures["rule_seconds"]
    record(
        f"{case_name}: checking the schedule and solving the dual, before any rule",
        f"{figures['setup_seconds']:.1f} s; a plain solve takes {plain_seconds:.1f} s",
    )
    for label, seconds, max_ratio, target in (
        ("`zero-make-whole`", rule_seconds["zero-make-whole"], 3, "at most 3"),
        (f"all {len(rule_seconds)} rules", sum(rule_seconds.values()), 20, "at most 20; aim 10"),
    ):
        record(
            f"{case_name}: {label}",
            f"{seconds / plain_seconds:.1f} times a plain solve ({seconds:.1f} s)",
            target,
            seconds <= max_ratio * plain_seconds,
        )
    slowest_name = max(rule_seconds, key=rule_seconds.get)
    record(
        f"{case_name}: the slowest rule", f"`{slowest_name}`, {rule_seconds[slowest_name]:.1f} s"
    )
    record(
        f"{case_name}: peak memory", f"{run.megabytes:.0f} MB", "under 2 GB", run.megabytes < 2048
    )
