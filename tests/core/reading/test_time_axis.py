"""Timestamps determine the row order, the period length and the alignment of tables."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import CaseWarning, InputError, read_case, solve, write_case
from steadyprice.case import Horizon
from steadyprice.reading.tables.scenarios import read_scenario_table
from support.inputs import get_read_error, save_tables

pytestmark = pytest.mark.filterwarnings("error")

THERMAL = "name,max_output,marginal_cost\nA,100,20\nB,2000,60\n"


def format_table(header, labels, name):
    """Return a table with one row per label, and values that count from 1."""
    rows = labels.split("|") if isinstance(labels, str) else labels
    return f"{header};{name}\n" + "".join(f"{row};{n}\n" for n, row in enumerate(rows, start=1))


def save_case(tmp_path, header, labels, profile=None):
    tables = {"demand.csv": format_table(header, labels, "energy"), "thermal.csv": THERMAL}
    if profile:
        tables["profiles.csv"] = format_table(*profile, "wind")
        tables["renewable.csv"] = "name,max_output\nfarm,wind\n"
    return save_tables(tmp_path / "case", tables)


def format_day_rows(date, indices):
    return [f"{date};{index}" for index in indices]


@pytest.mark.parametrize(
    ("header", "labels", "hours"),
    [
        ("time", "20250105T000000|20250105T001500|20250105T003000", 0.25),
        ("time", "20250105T2330Z|20250106T0000Z", 0.5),
        ("time", "202501052345|202501060000", 0.25),
        ("time", "2025010522|2025010600", 2),
        ("time", "17h|17h30|18h00", 0.5),
        ("time", "17.00|17.30|18.00", 0.5),
        ("time", "17|17,3|18", 0.5),
        ("time", "17|17.5|18", 0.5),
        ("time", "0.00|0.15|0.30", 0.25),
        ("time", "2330|0000|0030", 0.5),
        ("time", "11 PM|1 AM", 2),
        ("time", "17.30 Uhr|17.45 Uhr", 0.25),
        ("time", "2025-01-05 17.30|2025-01-05 17.45|2025-01-05 18.00", 0.25),
        ("time", "05.01.2025 17.30|05.01.2025 18.00", 0.5),
        ("time", "2025-01-05 23:30|2025-01-05 24:00|2025-01-06 00:30", 0.5),
        ("time", "2025-01-05 00:14:59.997|2025-01-05 00:30:00.002|2025-01-05 00:45", 0.25),
        ("time", "Jan 5, 2025 5:30 PM|Jan 5, 2025 6:00 PM", 0.5),
        ("time", "Sun, 05 Jan 2025 17:30:00 GMT|Sun, 05 Jan 2025 18:00:00 GMT", 0.5),
        ("time", "5. Mär 2025 17:30|5. Mär 2025 18:00", 0.5),
        ("time", "12/31/24 23:30|1/1/25 0:00", 0.5),
        ("time", "2025-11-02T01:00-04:00|2025-11-02T01:00-05:00|2025-11-02T02:00-05:00", 1),
        ("time", "2025-01-05 04:00-05:00|2025-01-05 05:00-06:00", 1),
        ("time", "2025-01-05T04:00-05:00|2025-01-05T05:00-05:00", 1),
        ("time", "00:00 - 00:15|00:15 - 00:30", 0.25),
        ("time", "00-02|02-04", 2),
        (
            "time (CET)",
            "01.01.2025 00:00 - 01.01.2025 00:15|01.01.2025 00:15 - 01.01.2025 00:30",
            0.25,
        ),
        ("time", "1736035200|1736036100|1736037000", 0.25),
        ("time", "1736035200000|1736037000000", 0.5),
        ("time", "45662|45662.0104|45662.0208", 0.25),
        ("time", "0|0,010416667|0,020833333", 0.25),
        ("time", "0.7083|0.7292|0.75", 0.5),
        ("time (min)", "0|15|30", 0.25),
        ("time", "1|2|3", 1),
        ("time", "1.00|2.00", 1),
        ("time", "000000|001500", 0.25),
        ("date", "2025-01-05 Sun|2025-01-06 Mon", 24),
        ("date;hour", "2025-01-05;1.0|2025-01-05;2.0", 1),
        ("date;time", "2025-01-05;2025-01-05 00:00|2025-01-05;2025-01-05 00:30", 0.5),
        ("date;time", format_day_rows("05/01/2025", ("06:00", "12:00", "18:00", "00:00")), 6),
        ("hour", "0|0.25|0.5", 0.25),
        ("hour", "23|24|1", 1),
        ("hour", "HE01|HE02", 1),
        ("date", "30/01/2025|31/01/2025|01/02/2025", 24),
        ("date;time", "05.01.2025;23.30|06.01.2025;0.00", 0.5),
        ("date;time", "45662;23:45|45663;00:00", 0.25),
        ("date;hour", "2025-01-05;1|2025-01-05;2|2025-01-05;3", 1),
        ("date;hour", "1/5/2025;23|1/5/2025;24|1/6/2025;1", 1),
        ("date;hour", "20250105;23|20250106;0", 1),
        ("date;period", format_day_rows("2025-01-05", range(1, 97)), 0.25),
        (
            "date;period",
            format_day_rows("2025-01-05", (47, 48)) + format_day_rows("2025-01-06", (1, 2)),
            0.5,
        ),
        (
            "date;period",
            format_day_rows("2025-01-05", range(1, 49))
            + format_day_rows("2025-01-06", range(49, 97)),
            0.5,
        ),
        ("date;period", "2025-01-05;1|2025-01-06;2", 24),
        ("period;time", "1;00:00|2;12:00|1;00:00|2;12:00", 12),
    ],
    ids=lambda value: str(value)[:40],
)
def test_timestamps_determine_period_length(tmp_path, header, labels, hours):
    case = read_case(save_case(tmp_path, header, labels))
    assert case.horizon.hours == hours
    assert case.balances[0].demand == tuple(range(1, case.horizon.periods + 1))


@pytest.mark.parametrize(
    ("header", "labels", "demand"),
    [
        ("time", "05/01/2026 02:00|05/01/2026 01:00|05/01/2026 00:00", (3, 2, 1)),
        ("time", "01:00|00:00|23:00", (3, 2, 1)),
        ("time", "2026-01-05 11:00|2026-01-05 12:00|2026-01-05 10:00", (3, 1, 2)),
        ("date;hour", "2026-01-06;1|2026-01-06;2|2026-01-05;24", (3, 1, 2)),
        ("hour", "3|2|1", (3, 2, 1)),
        ("period", "3|2|1", (3, 2, 1)),
    ],
)
def test_rows_are_sorted_chronologically(tmp_path, header, labels, demand):
    case = read_case(save_case(tmp_path, header, labels))
    assert (case.horizon.hours, case.balances[0].demand) == (1, demand)


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("time", "2025-03-30 00:00|2025-03-30 01:00|2025-03-30 03:00"),
        ("time", "26.10.2025 01:00|26.10.2025 02:00|26.10.2025 02:00|26.10.2025 03:00"),
        ("date;hour", "3/9/2025;1|3/9/2025;2|3/9/2025;4"),
        (
            "date;hour",
            format_day_rows("2025-03-30", range(1, 24)) + format_day_rows("2025-03-31", (1, 2)),
        ),
        (
            "date;hour",
            format_day_rows("2025-10-26", range(1, 26)) + format_day_rows("2025-10-27", (1, 2)),
        ),
        (
            "date;period",
            format_day_rows("2025-10-26", range(1, 26)) + format_day_rows("2025-10-27", (1, 2)),
        ),
    ],
    ids=lambda value: str(value)[:40],
)
def test_daylight_saving_change_keeps_hourly_periods(tmp_path, header, labels):
    with pytest.warns(CaseWarning, match="daylight saving change"):
        case = read_case(save_case(tmp_path, header, labels, (header, labels)))
    assert case.horizon.hours == 1
    assert case.balances[0].demand == tuple(range(1, case.horizon.periods + 1))


@pytest.mark.parametrize(
    ("header", "labels", "message"),
    [
        ("time", "2025-03-20 00:00|2025-03-20 01:00|2025-03-20 03:00", "step by 2 h from"),
        ("time", "13/01/2026 22:00|13/01/2026 23:00|15/01/2026 00:00", "step by 25 h from"),
        ("time", "17:00|18:00|18:00|19:00", 'do not advance from "18:00" to "18:00"'),
        ("time", "17.00|17.30|18.30", "step by 1 h from"),
        ("time", "17:00|later", "not a timestamp, unlike the others"),
        ("time", "0|0.25|0.5", "may be hours or fractions of a day"),
        ("date;hour", "2025-01-05;1|2025-01-05;2|2025-01-05;4", "step by 2 h from"),
        ("date;hour", "2025-01-05;1|2025-01-05;2|2025-01-06;1", "step by 23 h from"),
        ("period;time", "1;02:00|2;01:00|3;00:00", "not in the order of the periods"),
    ],
)
def test_irregular_timestamps_are_rejected(tmp_path, header, labels, message):
    assert message in get_read_error(save_case(tmp_path, header, labels))


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("time", "Q1|Q2"),
        ("time", "Mon|Tue"),
        ("time", "0|900|1800.5"),
        ("time", "0|15|30"),
        ("date;period", "2025-01-05;1|2025-01-05;2"),
    ],
)
def test_unknown_period_length_requires_period_hours(tmp_path, header, labels):
    path = save_case(tmp_path, header, labels)
    assert "give period_hours" in get_read_error(path)
    save_tables(path, {"settings.csv": "setting,value\nperiod_hours,15 min\n"})
    assert read_case(path).horizon.hours == 0.25


HOURLY_TIMESTAMPS = "2026-01-05 10:00|2026-01-05 11:00|2026-01-05 12:00"


@pytest.mark.parametrize(
    ("header", "labels", "wind"),
    [
        ("time", "2026-01-05 11:00|2026-01-05 12:00|2026-01-05 10:00", (3, 1, 2)),
        ("time", "1/5/2026 12:00 PM|1/5/2026 11:00 AM|1/5/2026 10:00 AM", (3, 2, 1)),
        ("time", "12h|10h|11h", (2, 3, 1)),
        ("date;hour", format_day_rows("2026-01-05", range(1, 25)), (11, 12, 13)),
        ("period", "2|3|1", (3, 1, 2)),
    ],
    ids=lambda value: str(value)[:40],
)
def test_profiles_are_aligned_by_timestamp(tmp_path, header, labels, wind):
    assert (
        read_case(save_case(tmp_path, "time", HOURLY_TIMESTAMPS, (header, labels)))
        .units[-1]
        .max_output
        == wind
    )


@pytest.mark.parametrize(
    ("demand", "profile", "message"),
    [
        (
            HOURLY_TIMESTAMPS,
            ("time", "06.01.2026 10:00|06.01.2026 11:00|06.01.2026 12:00"),
            "the demand has",
        ),
        (
            HOURLY_TIMESTAMPS,
            ("time", "2026-01-05 10:00|2026-01-05 11:00"),
            'no row for "2026-01-05 12:00"',
        ),
        (
            HOURLY_TIMESTAMPS,
            ("time", f"{HOURLY_TIMESTAMPS}|2026-01-05 11:00"),
            "is a duplicate (profiles.csv, row 5)",
        ),
        ("12:00|11:00", ("time;#x", ";|;"), "has no period or time column"),
    ],
)
def test_profiles_of_other_periods_are_rejected(tmp_path, demand, profile, message):
    assert message in get_read_error(save_case(tmp_path, "time", demand, profile))


def test_profile_timestamps_apply_if_demand_has_none(tmp_path):
    assert (
        read_case(save_case(tmp_path, "period", "1|2", ("time", "0:00|0:15"))).horizon.hours == 0.25
    )


def test_blank_row_that_may_be_a_period_is_rejected(tmp_path):
    path = save_tables(
        tmp_path / "case", {"thermal.csv": THERMAL, "demand.csv": "energy\n1\n\n3\n"}
    )
    assert "period 2 may be empty" in get_read_error(path)
    save_tables(path, {"profiles.csv": "wind\n5\n\n7\n"})
    assert "period 2 may be empty" in get_read_error(path)
    (path / "profiles.csv").unlink()
    save_tables(path, {"demand.csv": "energy\n\n1\n\n3\n\n"})
    assert read_case(path).horizon.periods == 2


@pytest.mark.parametrize(
    ("demand", "cost"),
    [
        ("time,energy\n20250105T000000,50\n20250105T001500,150\n20250105T003000,80\n", 1900),
        ("date,hour,energy\n2025-01-05,1,50\n2025-01-05,2,150\n2025-01-05,3,80\n", 7600),
    ],
)
def test_costs_scale_with_period_length(tmp_path, demand, cost):
    case = read_case(save_tables(tmp_path / "case", {"thermal.csv": THERMAL, "demand.csv": demand}))
    assert solve(case).bound == pytest.approx(cost)
    write_case(case, tmp_path / "again")
    assert read_case(tmp_path / "again") == case


TIMESTAMP_FORMATTERS = [
    *(
        lambda timestamp, form=form: timestamp.strftime(form)
        for form in (
            *("%Y%m%dT%H%M%S", "%Y%m%d%H%M", "%Y/%m/%d %H:%M", "%d/%m/%Y %Hh%M", "%d.%m.%y %H.%M"),
            *("%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M:%S", "%A, %B %d, %Y %H:%M", "%Y-%m-%dT%H:%M%z"),
        )
    ),
    lambda timestamp: f"{timestamp.timestamp():.0f}",
    lambda timestamp: f"{timestamp.timestamp() / 86400 + 25569:.5f}",
]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    start=st.integers(0, 400 * 96),
    minutes=st.sampled_from([5, 15, 30, 60, 120]),
    order=st.permutations(range(5)),
    format_demand_time=st.sampled_from(TIMESTAMP_FORMATTERS),
    format_profile_time=st.sampled_from(TIMESTAMP_FORMATTERS),
)
def test_alignment_is_independent_of_timestamp_format_and_row_order(
    tmp_path_factory, start, minutes, order, format_demand_time, format_profile_time
):
    first = datetime(2025, 1, 1, tzinfo=UTC) + timedelta(minutes=15 * start)
    timestamps = [first + timedelta(minutes=minutes * period) for period in range(5)]
    profile = ("time", [format_profile_time(timestamps[period]) for period in order])
    demand = [format_demand_time(timestamp) for timestamp in reversed(timestamps)]
    case = read_case(save_case(tmp_path_factory.mktemp("case"), "time", demand, profile))
    assert (case.horizon.hours, case.balances[0].demand) == (minutes / 60, (5, 4, 3, 2, 1))
    assert case.units[-1].max_output == tuple(order.index(period) + 1 for period in range(5))


@pytest.mark.parametrize("labels", ["17:00|18:00|20:00", "17:00|18:00|18:00", "17:00|17:30|18:00"])
def test_period_hours_overrides_timestamps_only_in_numbered_rows(tmp_path, labels):
    path = save_case(tmp_path, "time", labels)
    save_tables(path, {"settings.csv": "setting,value\nperiod_hours,1\n"})
    assert 'number the rows in a column "period"' in get_read_error(path)
    numbered = [f"{period};{label}" for period, label in enumerate(labels.split("|"))]
    with pytest.warns(CaseWarning):
        assert read_case(save_case(tmp_path, "period;time", numbered)).horizon.hours == 1


def test_timestamp_drift_is_removed(tmp_path):
    labels = "2026-01-05 03:00:00|2026-01-05 03:59:59|2026-01-05 04:59:59|2026-01-05 05:59:58"
    horizon = read_case(save_case(tmp_path, "time", labels)).horizon
    assert horizon == Horizon(4, 1, [f"2026-01-05 0{hour}:00" for hour in range(3, 7)])


def test_timestamps_that_are_spreadsheet_errors_are_rejected(tmp_path):
    assert 'spreadsheet error "#REF!"' in get_read_error(save_case(tmp_path, "time", "#REF!|#REF!"))


def test_profiles_need_no_period_column(tmp_path):
    path = save_case(tmp_path, "time", HOURLY_TIMESTAMPS, ("time", HOURLY_TIMESTAMPS))
    save_tables(path, {"profiles.csv": "wind\n7\n8\n9\n"})
    assert read_case(path).units[-1].max_output == (7, 8, 9)


DATED_HORIZON = Horizon(2, 1, ("2026-01-05 17:00", "2026-01-05 18:00"))


@pytest.mark.parametrize("horizon", [DATED_HORIZON, Horizon(2)])
@pytest.mark.parametrize(
    "text",
    [
        "mild,cold\n50,60\n70,80\n",
        "Winter study\n\nmild;cold\nGW;MW\n0,05;60\n0,07;80\n",
        "period,mild,cold\n2,70,80\n1,50,60\n",
        "hour,mild,cold\n1,50,60\n2,70,80\n",
        "time,mild,cold\n17:00,50,60\n18:00,70,80\n",
        "time,mild,cold\n05.01.2026 18:00,70,80\n05.01.2026 17:00,50,60\n",
    ],
)
def test_scenarios_are_aligned_with_the_case(tmp_path, horizon, text):
    (tmp_path / "s.csv").write_text(text)
    expected = {"mild": {"demand": (50, 70)}, "cold": {"demand": (60, 80)}}
    assert read_scenario_table(str(tmp_path / "s.csv"), horizon, 2) == expected


@pytest.mark.parametrize(
    ("horizon", "text", "message"),
    [
        (DATED_HORIZON, "time,cold\n2026-01-05 18:00,95\n2026-01-05 19:00,50\n", "the demand has"),
        (DATED_HORIZON, "time,cold\n2026-01-06 17:00,95\n2026-01-06 18:00,50\n", "the demand has"),
        (DATED_HORIZON, "time,cold\n17:00,95\n17:30,50\n", "the demand has"),
        (Horizon(2), "time,cold\n17:00,95\n17:30,50\n", "0.5 h apart"),
        (Horizon(3), "time,cold\n17:00,95\n18:00,50\n20:00,50\n", "step by 2 h from"),
        (Horizon(2), "Stunde,cold\n1,95\n2,50\n", "no header row"),
        (Horizon(2), "Zeit,cold\n17:00,95\n18:00,50\n", "no header row"),
        (Horizon(2), "60,95\n70,50\n", "no header row"),
    ],
)
def test_scenarios_of_other_periods_are_rejected(tmp_path, horizon, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_scenario_table(str(tmp_path / "s.csv"), horizon, 2)
