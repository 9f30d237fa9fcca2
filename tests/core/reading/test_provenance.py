"""A case and its results record their reader and their simplifications."""

import pytest

from steadyprice import CaseWarning, read_case, read_result, write_case
from steadyprice.reading import Source
from support.commands import make_cli_runner
from support.inputs import build_varied_case, save_tables

QUADRATIC_COST_TABLES = {
    "demand.csv": "period,energy\n1,50\n2,80\n",
    "thermal.csv": "name,max_output,marginal_cost,quadratic_cost\nA,100,20,0.1\nB,100,90,0\n",
}


def test_simplification_at_many_locations_is_reported_once():
    def read(source):
        for name in "ABCDEA":
            source.simplify("losses are left out", f'line "{name}"')
        source.simplify("costs are rounded", warn=False)
        return build_varied_case()

    with pytest.warns(CaseWarning, match="losses") as caught:
        case = Source("any").read_with(read)
    assert len(caught) == 1
    assert case.simplifications == (
        'line "A", line "B", line "C", and 2 more: losses are left out',
        "costs are rounded",
    )
    assert case == build_varied_case()


@pytest.mark.parametrize(("target", "reader"), [("case.json", "native"), ("again", "csv")])
def test_simplifications_survive_conversion(tmp_path, target, reader):
    case = read_case(save_tables(tmp_path / "case", QUADRATIC_COST_TABLES))
    (simplification,) = case.simplifications
    assert simplification.startswith('unit "A": the quadratic cost is linearized')
    write_case(case, tmp_path / target)
    converted = read_case(tmp_path / target)
    assert (converted.simplifications, converted.reader) == ((simplification,), reader)


def test_result_and_summary_report_simplifications(capsys, tmp_path):
    directory = save_tables(tmp_path / "case", QUADRATIC_COST_TABLES)
    summary = make_cli_runner(capsys)("solve", directory, "--out", tmp_path / "out").stdout
    assert "cost of serving the demand for the simplified case" in summary
    assert "the quadratic cost is linearized" in summary
    result = read_result(tmp_path / "out")
    assert (result.reader, result.simplifications) == ("csv", read_case(directory).simplifications)
