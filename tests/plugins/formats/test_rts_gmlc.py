"""The RTS-GMLC reader, on a small directory and on the published data against Egret's parser."""

import logging
import shutil

import numpy as np
import pytest

from steadyprice import InputError, read_case
from steadyprice.case import ThermalUnit
from support.data import get_data_path
from support.formats import list_refused_features, solve_milp

GEN_CSV = """\
GEN UID,Bus ID,Unit Type,Category,Fuel,PMax MW,PMin MW,Min Down Time Hr,Min Up Time Hr,\
Ramp Rate MW/Min,Fuel Price $/MMBTU,Output_pct_0,Output_pct_1,Output_pct_2,HR_avg_0,HR_incr_1,VOM
coal,1,STEAM,Coal,Coal,100,20,1,1,1.5,2.5,0.2,1,NA,10000,8000,1
wind,2,WIND,Wind,Wind,50,0,0,0,50,0,0,0,NA,0,0,0
"""
FILES = {
    "gen.csv": GEN_CSV,
    "bus.csv": "Bus ID,MW Load,Area,lat,lng\n1,30,1,33.5,-113\n2,10,1,,\n",
    "branch.csv": "UID,From Bus,To Bus,X,Cont Rating\nA,1,2,0.1,12.5\n",
    "reserves.csv": "Reserve Product,Timeframe (sec),Requirement (MW),Eligible Regions,"
    "Eligible Device SubCategories,Direction\nSpin,600,1,1,(Coal),Up\n",
    "timeseries_pointers.csv": """Simulation,Category,Object,Parameter,Data File
DAY_AHEAD,Area,1,MW Load,../SERIES/hours.csv
DAY_AHEAD,Generator,wind,PMax MW,../SERIES/hours.csv
DAY_AHEAD,Reserve,Spin,Requirement,../SERIES/days.csv
REAL_TIME,Area,1,MW Load,absent.csv
""",
    "../Series/hours.csv": """Year,Month,Day,Period,1,wind
2020,1,1,1,1,1
2020,1,1,2,1,1
2020,1,2,2,80,5.5
2020,1,2,1,60,40
""",
    "../Series/days.csv": "Year,Month,Day,1,2\n2020,1,1,0,0\n2020,1,2,10,16\n",
}


def read_small_case(directory, *, options="start=2020-01-02", edit=lambda text: text, **arguments):
    (directory / "Series").mkdir()
    (directory / "SourceData").mkdir()
    for name, text in FILES.items():
        (directory / "SourceData" / name).write_text(edit(text), "utf-8")
    return read_case(directory, reader=f"rts-gmlc:{options}", **arguments)


@pytest.mark.parametrize(
    "edit",
    [str, lambda text: "\ufeffA title\n\n" + text.replace(",", ";").replace(".5", ",5")],
    ids=["plain", "european"],
)
def test_optimum_matches_hand_calculation(tmp_path, edit):
    """The line limits wind to 27.5 MW in period 1, and bus 2 sheds 2 of its 20 MW in period 2."""
    case = read_small_case(tmp_path, edit=edit)
    assert case.horizon.labels == ("2020-01-02 00:00", "2020-01-02 12:00")
    assert [unit.carrier for unit in case.units] == ["Coal", "Wind"]
    assert [(balance.longitude, balance.latitude) for balance in case.balances[:2]] == [
        (-113, 33.5),
        (None, None),
    ]
    coal = sum(520 + 21 * (power - 20) for power in (32.5, 72.5))
    assert solve_milp(case) == pytest.approx(12 * (coal + 2 * 10_000 + 1 * 1000))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("coal,1,", "coal,11,", r'"Bus ID" is the unknown bus "11".*"1".*gen.csv, row 2'),
        ("1,(Coal)", "7,(Coal)", r'names the unknown area "7".*reserves.csv, row 2'),
        (",Up", ",Upp", 'unknown direction "upp". Did you mean "up"'),
        ("100,20", "1e41,20", '"PMax MW" is "1e41"; expected a finite number'),
        ("100,20", "lots,20", '"PMax MW" is "lots"; expected a finite number'),
        ("100,20", "100,120", "PMin MW of 120 is above its PMax MW of 100"),
        ("2020,1,2,2,", "2020,1,2,1,", "must run from 1 to 2 on 2020-01-02, once each"),
        ("2020,1,2,10,16\n", "", "days.csv has no data for 2020-01-02"),
        ("Cont Rating", "Cont Ratng", 'no column "Cont Rating". Did you mean "Cont Ratng"'),
        ("2,10,1,,\n", "2,10,1,,\nTotal,40,,,\n", r"row of totals.*bus.csv, row 4"),
        ("Area,lat,", "Area,MW Load,", 'bus.csv has 2 columns "MW Load"'),
        ("SERIES/days", "SERIES/weeks", 'no file "../SERIES/weeks.csv"'),
    ],
)
def test_error_names_its_location(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_small_case(tmp_path, edit=lambda text: text.replace(old, new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("start=2020-01-02,days=2", "run from 2020-01-01 to 2020-01-02"),
        ("start=July", "a day such"),
    ],
)
def test_days_must_lie_within_the_data(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_small_case(tmp_path, options=options)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("coal,1,", "coal,1.0,"),
        ("2020,1,2,", "2020.0,1.0,2.0,"),
        ("Output_pct_1", "Output Pct 1"),
        ("MW Load", "MW\N{NO-BREAK SPACE}Load"),
    ],
)
def test_spelling_variant_reads_as_the_original(tmp_path, old, new):
    cases = []
    for name, edit in (("original", str), ("variant", lambda text: text.replace(old, new))):
        directory = tmp_path / name / "case"
        directory.mkdir(parents=True)
        cases.append(read_small_case(directory, edit=edit))
    assert cases[1] == cases[0]


def test_numbers_above_1e15_are_read(tmp_path):
    case = read_small_case(tmp_path, edit=lambda text: text.replace("0.1,12.5", "0.1,2e15"))
    assert case.network.lines[0].limit == 2e15


def test_unused_series_is_refused(tmp_path):
    def apply_edit(text):
        return text.replace("REAL_TIME,Area,1,MW Load", "DAY_AHEAD,Generator,coal,VOM")

    assert list_refused_features(lambda: read_small_case(tmp_path, edit=apply_edit)) == [
        "other-series"
    ]


@pytest.mark.filterwarnings("ignore")
def test_published_days_agree_with_egrets_parser(tmp_path, caplog):
    parser = pytest.importorskip("egret.parsers.rts_gmlc.parser")
    caplog.set_level(logging.ERROR, "egret")
    case = read_case(get_data_path("rts-gmlc"), reader="rts-gmlc:start=2020-07-01,days=2")
    data = shutil.copytree(
        get_data_path("rts-gmlc/RTS_Data"), tmp_path / "data", copy_function=shutil.copyfile
    )
    series = data / "timeseries_data_files"
    series.chmod(0o700)
    if not (series / "HYDRO").exists():
        (series / "HYDRO").symlink_to("Hydro")
    expected = parser.create_model_data_dict(str(data / "SourceData"), "2020-07-01", "2020-07-03")
    elements = expected["elements"]
    demand = dict(zip(case.series, case.demand, strict=True))
    for name, load in elements["load"].items():
        assert demand[f"energy:{elements['bus'][name]['id']}"] == pytest.approx(
            load["p_load"]["values"]
        )
    assert demand["Reg_Down"] == pytest.approx(
        expected["system"]["regulation_down_requirement"]["values"]
    )
    spin = elements["area"]["2"]["spinning_reserve_requirement"]
    assert demand["Spin_Up_R2"] == pytest.approx(spin["values"])
    for unit in (unit for unit in case.units if unit.name in elements["generator"]):
        generator = elements["generator"][unit.name]
        if isinstance(unit, ThermalUnit):
            curve = np.array(generator["p_fuel"]["values"]) * [1, generator["fuel_cost"]]
            assert [(p.output, p.cost) for p in unit.cost_curve] == pytest.approx(curve, rel=1e-2)
            starts = [generator["fuel_cost"] * heat for _, heat in generator["startup_fuel"]]
            assert [category.cost for category in unit.startup_costs] == pytest.approx(starts)
        else:
            assert unit.max_output == pytest.approx(generator["p_max"]["values"])
    assert (len(case.units), sum(balance.is_reserve for balance in case.balances)) == (155, 7)
