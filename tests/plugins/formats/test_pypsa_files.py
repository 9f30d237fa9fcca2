import contextlib
import gzip
import shutil
import subprocess
import sys
import warnings

import openpyxl
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import CaseWarning, InputError, read_case
from steadyprice_formats.pypsa import read_network
from support.formats import Sampler, list_refused_features, read_without_warnings
from support.pypsa_networks import build_link_network, pypsa

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A network's case, and the directory that holds it as `grid.nc`, `grid.xlsx` and `grid/`."""
    directory = tmp_path_factory.mktemp("pypsa")
    network = build_link_network(Sampler(0))
    network.add("Generator", "twin", bus="a", p_nom=9, committable=True, ramp_limit_up=0.5)
    network.add("Store", "twin", bus="a", e_nom=9, e_cyclic=True)
    # pandas would read these names as NaN, 1 and False.
    network.add("Bus", ["NA", "01"])
    network.add("Load", "01", bus="01", p_set=[1, 2, 3, 4, 5, 6])
    network.add("Generator", ["null", "false"], bus=["NA", "01"], p_nom=9, carrier="None")
    network.add("Link", "1e3", bus0="NA", bus1="a", bus2="01", efficiency2=0.25, p_nom=9)
    network.add("Carrier", "None", sulphur=0.5)
    network.add("GlobalConstraint", "nan", carrier_attribute="sulphur", sense="<=", constant=90)
    # The titles of these sheets are abbreviated, or longer than Excel allows.
    rising = [0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    series = dict.fromkeys(
        ("efficiency_dispatch", "state_of_charge_set", "marginal_cost_storage"), rising
    )
    network.add("StorageUnit", "dam", bus="a", p_nom=9, **series)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        network.export_to_excel(directory / "grid.xlsx")
    network.export_to_netcdf(directory / "grid.nc")
    network.export_to_csv_folder(directory / "grid")
    return evolve(read_network(network), name="grid"), directory


@pytest.fixture
def tables(exported, tmp_path):
    return shutil.copytree(exported[1] / "grid", tmp_path / "grid")


def replace_in_file(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize("name", ["grid.nc", "grid.xlsx", "grid"])
def test_file_equals_live_network_and_loads_offline(exported, monkeypatch, name):
    case, directory = exported
    allowed = []
    monkeypatch.setattr(
        "pypsa.network.io._check_for_update",
        lambda *_: allowed.append(pypsa.options.general.allow_network_requests),
    )
    with pypsa.option_context("general.allow_network_requests", True):
        assert read_case(directory / name) == case
    assert allowed == [False]


def test_netcdf_may_be_compressed_but_not_truncated(exported, tmp_path):
    case, directory = exported
    content = (directory / "grid.nc").read_bytes()
    (tmp_path / "grid.nc.gz").write_bytes(gzip.compress(content))
    assert read_case(tmp_path / "grid.nc.gz") == case
    (tmp_path / "cut.nc").write_bytes(content[:-2000])
    with pytest.raises(InputError, match="PyPSA cannot load"):
        read_case(tmp_path / "cut.nc")


def test_tables_saved_by_a_spreadsheet_read_the_same(exported, tables):
    for path in tables.glob("*.csv"):
        text = path.read_text().replace(",", " ; ").replace("True", "TRUE")
        text = text.replace("marginal_cost", "Marginal Cost").replace("snapshot", "Snapshot")
        path.write_text(f"Our grid;\n{text.replace('.', ',')}\n;;\n", "utf-16")
    assert read_case(tables) == exported[0]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("generators.csv", "False", "no", 'generators.csv: row 2: committable is "no"'),
        ("generators.csv", "40.0", "40 MW", 'row 2: p_nom is "40 MW"'),
        (
            "generators.csv",
            "gas a",
            "wind a",
            'Generator "wind a": the name is used more than once',
        ),
        ("loads-p_set.csv", "\n1,", "\n1,5,", "loads-p_set.csv: row 3 has 8 cells"),
        ("snapshots.csv", "objective", "objectives", 'the column "objectives" is none of'),
        ("snapshots.csv", ",1\n", ",\n", "generators weighting is nan in snapshot 1"),
        ("loads.csv", "name,bus", "name,", "a column after the first has no header"),
        ("loads-p_set.csv", ",b,", ",a,", 'the column "a" comes 2 times'),
    ],
)
def test_malformed_table_is_an_error(tables, name, old, new, message):
    replace_in_file(tables / name, old, new)
    with pytest.raises(InputError, match=message):
        read_case(tables)


def test_series_heading_may_differ_from_the_name_by_letter_case(exported, tables):
    replace_in_file(tables / "loads-p_set.csv", ",b,", ",B,")
    assert read_case(tables) == exported[0]


def test_series_with_other_labels_than_the_snapshots_is_refused(exported, tables):
    replace_in_file(tables / "loads-p_set.csv", "\n1,", "\n9,")
    assert list_refused_features(lambda: read_case(tables)) == ["series-labels"]
    assert read_case(tables, ignore=["series-labels"]).balances == exported[0].balances


def test_piecewise_table_is_refused_unless_it_is_a_capital_cost(exported, tables):
    for attribute, argument in (("capital_cost", "p_nom"), ("efficiency2", "p_pu")):
        header = f"name,out,out\nattribute,{argument},{attribute}\nbreakpoint,,\n"
        (tables / f"links-{attribute}-pw.csv").write_text(f"{header}0,0,0\n1,1,0.5\n")
    with pytest.raises(InputError, match="piecewise-data: efficiency2 of links\n"):
        read_case(tables)


def edit_workbook(exported, directory, edit):
    workbook = openpyxl.load_workbook(exported[1] / "grid.xlsx")
    edit(workbook)
    workbook.save(directory / "grid.xlsx")
    return directory / "grid.xlsx"


@pytest.mark.filterwarnings("ignore:Title is more than 31")
def test_workbook_saved_by_excel_reads_the_same(exported, tmp_path):
    def apply_edit(workbook):
        for sheet in workbook:
            sheet.title = sheet.title[:31]
        workbook["loads-p_set"]["B2"].number_format = '0 "MW"'
        workbook["generators"]["XFD5000"].number_format = "0.0"

    assert read_case(edit_workbook(exported, tmp_path, apply_edit)) == exported[0]


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("B2", "=1+1", "the formula in cell B2 has no stored result"),
        ("B1", "#REF!", "cell B1 holds the error #REF!"),
        ("B2", "high", 'row 2: a is "high"'),
    ],
)
@pytest.mark.filterwarnings("ignore:Title is more than 31")
def test_workbook_error_names_the_sheet_and_the_cell(exported, tmp_path, cell, value, message):
    def apply_edit(workbook):
        workbook["loads-p_set"][cell] = value

    with pytest.raises(InputError, match=f'sheet "loads-p_set": {message}'):
        read_case(edit_workbook(exported, tmp_path, apply_edit))


def test_unused_data_warns(tables):
    replace_in_file(tables / "loads-p_set.csv", ",b,", ",bb,")
    (tables / "stores.csv").rename(tables / "store.csv")
    with pytest.warns(CaseWarning) as caught:
        read_case(tables)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "store.csv: not used" in messages
    assert '"bb" in p_set of loads' in messages


@settings(max_examples=8)
@given(data=st.data())
def test_mutated_table_raises_only_input_error(exported, tmp_path_factory, data):
    tables = shutil.copytree(exported[1] / "grid", tmp_path_factory.mktemp("mutated") / "grid")
    path = data.draw(st.sampled_from(sorted(tables.glob("*.csv"))))
    rows = [line.split(",") for line in path.read_text().splitlines()]
    row = data.draw(st.sampled_from(rows))
    invalid_values = st.sampled_from(["", "0", "-1", "inf", "nan", "1e300", "a", '"', "True"])
    row[data.draw(st.integers(0, len(row) - 1))] = data.draw(invalid_values)
    path.write_text("\n".join(map(",".join, rows)))
    with contextlib.suppress(InputError):
        assert read_without_warnings(tables).balances


def test_missing_pypsa_error_gives_install_command(exported, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(InputError, match='pip install "pypsa'):
        read_case(exported[1] / "grid.nc")


def test_detection_imports_no_heavy_library(exported):
    script = (
        "import sys; from steadyprice.reading import Source; import steadyprice_formats.pypsa as p;"
        "assert all(p.PypsaReader().recognizes(Source(path)) for path in sys.argv[1:]);"
        "assert not {'pypsa', 'pandas', 'xarray', 'scipy', 'openpyxl'} & set(sys.modules)"
    )
    paths = [exported[1] / name for name in ("grid.nc", "grid.xlsx")]
    subprocess.run([sys.executable, "-c", script, *paths], check=True)
