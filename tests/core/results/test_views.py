"""Cases and results at a prompt, in a notebook, and as frames."""

import numpy as np
import pandas
import pytest
from attrs import evolve

from steadyprice.case import Horizon
from support.inputs import build_varied_case
from support.results import SCRIPT, build_full_result, build_plain_result


def test_result_repr_is_short_and_escapes_names():
    result = build_full_result(48, [f"b{n}" for n in range(50)], [f"g{n}" for n in range(300)])
    assert len(repr(result)) < 700
    assert len(repr(result.schedule)) < 700
    assert SCRIPT in repr(result)
    assert "<script" not in result._repr_html_()


def test_result_repr_gives_the_load_payment():
    result = evolve(
        build_plain_result(2),
        prices={"energy": np.array([10.0, 40.0])},
        demand={"energy": np.array([100.0, 200.0])},
        currency="€",
    )
    for view in (repr(result), result._repr_html_()):
        assert "30.00 € per MWh" in view
        assert "4,500.00 €" in view


def test_case_repr_is_short_and_escapes_names():
    case = evolve(build_varied_case(), name=SCRIPT)
    assert "2 ThermalUnit" in repr(case)
    assert len(repr(case)) < 700
    assert "<script" not in case._repr_html_()


@pytest.mark.parametrize(
    ("labels", "second"),
    [
        ((), 2),
        (("night", "day"), "day"),
        (("2026-03-29 01:30", "2026-03-29 02:00"), pandas.Timestamp("2026-03-29 02:00")),
        (
            ("2026-03-29T01:30+01:00", "2026-03-29T03:00+02:00"),
            pandas.Timestamp("2026-03-29 01:00Z"),
        ),
    ],
)
def test_frames_are_indexed_by_time(labels, second):
    result = build_full_result(2, labels=labels)
    frames = result.frames()
    assert list(frames["prices"].columns) == list(result.prices)
    assert frames["prices"].loc[second, "reserve"] == result.prices["reserve"][1]
    powers = frames["schedule"].loc[second].set_index("unit")["power"]
    assert powers["battery"] == result.schedule.units["battery"]["power"][1]
    assert frames["settlement"].loc["river", "make_whole"] == 4


def test_case_frames_hold_its_tables():
    frames = evolve(build_varied_case(), horizon=Horizon(3)).frames()
    assert frames["demand"].loc[2, "energy:north"] == 70.5
    assert frames["units"].loc["gas", "max_output"] == 50
    assert frames["lines"].loc["tie", "limit"] == 25
    assert frames["profiles"]["units", "coal", "max_output"].tolist() == [100, 90, 100]
