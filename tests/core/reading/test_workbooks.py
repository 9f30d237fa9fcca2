"""An .xlsx workbook reads as the directory of its sheets would."""

import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from steadyprice import read_case, solve
from support.inputs import get_read_error, save_tables

pytestmark = pytest.mark.filterwarnings("error")

THERMAL = [
    ["name", "max_output", "min_output", "marginal_cost", "min_up", "initial_on"],
    ["Coal", 300, 120, 1.234, 2, True],
    [7, 100.5, None, "20,5", None, False],
]


def build_workbook(**sheets):
    workbook = openpyxl.Workbook()  # Its first sheet stays empty.
    demand = [["time", "energy"], [time(17), 50], [time(17, 15), 60]]
    for title, rows in ({"Demand": demand, "Thermal": THERMAL} | sheets).items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return workbook


def save_workbook(tmp_path, workbook):
    workbook.save(tmp_path / "case.xlsx")
    return tmp_path / "case.xlsx"


def test_workbook_equals_its_csv_tables(tmp_path):
    tables = {
        "demand.csv": "time,energy\n17:00,50\n17:15,60\n",
        "thermal.csv": ",".join(THERMAL[0]) + "\nCoal,300,120,1.234,2,true\n7,100.5,,20.5,,false\n",
    }
    path = save_workbook(tmp_path, build_workbook(Notes=[["by hand"]]))
    assert read_case(path) == read_case(save_tables(tmp_path / "case", tables))


@pytest.mark.parametrize(
    ("header", "rows", "hours"),
    [
        (["time"], [[datetime(2026, 1, 5, 23, 29, 59, 998000)], [datetime(2026, 1, 6)]], 0.5),
        (["time"], [[timedelta(hours=23)], [timedelta(hours=25)]], 2),
        (["date"], [[date(2026, 1, 5)], [date(2026, 1, 6)]], 24),
        (
            ["date", "time"],
            [[datetime(2026, 1, 5), time(23, 45)], [date(2026, 1, 6), time()]],
            0.25,
        ),
        (["date", "hour"], [[datetime(2026, 1, 5), 24], [datetime(2026, 1, 6), 1]], 1),
    ],
)
def test_date_and_time_cells_give_period_length(tmp_path, header, rows, hours):
    workbook = build_workbook(Demand=[[*header, "energy"], *([*row, 50] for row in rows)])
    assert read_case(save_workbook(tmp_path, workbook)).horizon.hours == hours


def test_number_formats_and_merged_cells_are_applied(tmp_path):
    workbook = build_workbook()
    sheet = workbook["Thermal"]
    sheet["C2"] = 0.57
    sheet["C2"].number_format = "0%"
    sheet["B3"], sheet["B3"].number_format = 2500, '#,##0 "kW"'
    sheet["D2"].number_format = "#,##0.00\\ [$€-407]"
    sheet.merge_cells("E2:E3")
    case = read_case(save_workbook(tmp_path, workbook))
    coal, small = case.units
    assert (coal.min_output, small.max_output, small.min_up, case.currency) == (171, 2.5, 2, "€")


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("C2", "=B2*0.4", "cell C2 has no stored result; open the workbook"),
        ("C2", "#DIV/0!", 'min_output is "#DIV/0!"'),
        ("C2", 400, 'above its max_output of 300 (sheet "Thermal", row 2)'),
        ("D2", None, 'or rows in sheet "thermal_cost_curve"'),
        ("XFD9000", 1, "delete its unused rows and columns"),
    ],
)
def test_error_names_the_sheet(tmp_path, cell, value, message):
    workbook = build_workbook()
    workbook["Thermal"][cell] = value
    assert message in get_read_error(save_workbook(tmp_path, workbook))


def test_unknown_sheet_and_damaged_file_are_rejected(tmp_path):
    path = save_workbook(tmp_path, build_workbook(Storag=[["name"]]))
    assert 'Did you mean "storage"?' in get_read_error(path)
    assert read_case(path, ignore="unknown-files").ignored == ("unknown-files",)
    path.write_bytes(path.read_bytes()[:-30])
    assert "damaged or cut short" in get_read_error(path)


def replace_xml(path, replacements):
    """Edit a saved workbook, to produce what openpyxl does not write."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in replacements.items():
        assert any(old in text for text in members.values())
        members = {name: text.replace(old, new) for name, text in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return path


def build_merit_order_workbook(heading="startup_cost", cost=45):
    """Return a workbook whose bound is 130 MWh at 10, 20 MWh at 45 and a fifth of a start."""
    thermal = [
        ["name", "max_output", "marginal_cost", heading],
        ["cheap", 70, 10, 0],
        ["peaker", 100, cost, 1000],
    ]
    return build_workbook(Demand=[["energy"], [60], [90]], Thermal=thermal)


@pytest.mark.parametrize(
    ("calculation", "result", "expected"),
    [
        ('fullCalcOnLoad="1"', 0, None),
        ('calcMode="manual" calcOnSave="0"', 45, None),
        ('fullCalcOnLoad="1"', 45, 45),
        ("", 45, 45),
        ("", 0, 0),
    ],
)
def test_formula_result_is_used_only_if_calculated(tmp_path, calculation, result, expected):
    path = save_workbook(tmp_path, build_merit_order_workbook(cost=987))
    formula = f"<f>C2*4.5</f><v>{result}</v>"
    replace_xml(path, {"<v>987</v>": formula, 'fullCalcOnLoad="1"': calculation})
    if expected is None:
        assert "cell C3 has no stored result" in get_read_error(path)
    else:
        assert read_case(path).units[1].cost_curve[-1].cost == 100 * expected


def test_formula_in_a_comment_column_needs_no_result(tmp_path):
    workbook = build_merit_order_workbook(heading="# check")
    workbook["Thermal"]["D2"] = "=B2*C2"
    assert len(read_case(save_workbook(tmp_path, workbook)).units) == 2


def test_error_value_in_the_header_is_rejected(tmp_path):
    path = save_workbook(tmp_path, build_merit_order_workbook(heading="#REF!"))
    assert 'column 4 is the spreadsheet error "#REF!"' in get_read_error(path)


def test_number_format_with_an_unknown_price_unit_is_rejected(tmp_path):
    workbook = build_merit_order_workbook()
    workbook["Thermal"]["C2"].number_format = '0.0 "€/GJ"'
    assert '"10 €/GJ"' in get_read_error(save_workbook(tmp_path, workbook))


def test_formatting_outside_the_data_is_ignored(tmp_path):
    workbook = build_merit_order_workbook()
    expected = read_case(save_workbook(tmp_path, workbook))
    workbook["Thermal"]["XFD1048576"].number_format = "0.00"
    assert read_case(save_workbook(tmp_path, workbook)) == expected


@pytest.mark.parametrize(("title", "is_read"), [("notes", False), ("storage", True)])
def test_sheet_sized_merged_range_is_not_expanded(tmp_path, title, is_read):
    workbook = build_merit_order_workbook()
    expected = read_case(save_workbook(tmp_path, workbook))
    sheet = workbook.create_sheet(title)
    sheet["A1"] = 1
    sheet.merge_cells("A1:B2")
    path = replace_xml(
        save_workbook(tmp_path, workbook), {'Cell ref="A1:B2"': 'Cell ref="A1:XFD1048576"'}
    )
    if is_read:
        assert "beyond the limit" in get_read_error(path)
    else:
        assert read_case(path) == expected


def test_timestamp_drift_of_the_fill_handle_is_removed(tmp_path):
    step = timedelta(hours=1, milliseconds=-5)
    rows = [[datetime(2026, 1, 5) + period * step, 50] for period in range(240)]
    thermal = [["name", "max_output", "marginal_cost"], ["Coal", 100, 20]]
    case = read_case(
        save_workbook(tmp_path, build_workbook(Demand=[["time", "energy"], *rows], Thermal=thermal))
    )
    assert (case.horizon.hours, case.horizon.labels[-1]) == (1, "2026-01-14 23:00")
    assert solve(case).bound == pytest.approx(240_000)


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_time_past_midnight_has_no_date(tmp_path, epoch):
    workbook = build_workbook(
        Demand=[["time", "energy"], *([step / 48, 50] for step in (47, 48, 49))]
    )
    workbook.epoch = epoch
    for cell in workbook["Demand"]["A"]:
        cell.number_format = "hh:mm"
    assert read_case(save_workbook(tmp_path, workbook)).horizon.labels == (
        "23:30",
        "24:00",
        "24:30",
    )
