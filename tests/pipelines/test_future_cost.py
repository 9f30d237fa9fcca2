"""End-of-horizon cuts on the volumes of several valleys and the level of a storage unit."""

import pytest
from attrs import evolve

from steadyprice import InputError, Pipeline, read_case, solve, write_case
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    CostCut,
    CutSlope,
    Draw,
    FutureCost,
    Horizon,
    OperatingPoint,
    Plant,
    RenewableUnit,
    Reservoir,
    StorageUnit,
    Valley,
)
from steadyprice.testing import check_coupling
from steadyprice.testing.reference import ReferenceOracle, compute_optimum

PIPELINE = Pipeline(oracles=[ReferenceOracle()], workers=1)


def build_valley(name):
    """One hm³ generates 1,000 MWh."""
    points = [OperatingPoint(0, 0), OperatingPoint(50, 180)]
    return Valley(
        name=name,
        reservoirs=[Reservoir(name="lake", initial_volume=10, max_volume=20)],
        plants=[Plant(name="plant", reservoir="lake", points=points, continuous=True)],
        draws=[Draw(f"{name} water", 1, of="depletion:lake")],
    )


def build_case(currency=1.0):
    """Water is worth 20 per MWh until both lakes together have lost 0.2 hm³, and then 80."""
    cuts = [
        CostCut(cost * currency, [CutSlope(f"{n} water", value * currency) for n in "AB"])
        for cost, value in ((400_000, 20_000), (1_588_000, 80_000))
    ]
    imports = RenewableUnit(name="imports", max_output=500, cost=50 * currency)
    return Case(
        horizon=Horizon(3, 0.5),
        balances=[Balance("energy", [200, 300, 100])],
        units=[build_valley("A"), build_valley("B"), imports],
        couplings=[FutureCost(name="cuts", cuts=cuts)],
    )


@pytest.mark.parametrize("currency", [1, 1e-6, 1e5])
@pytest.mark.parametrize("pipeline", [PIPELINE, Pipeline(workers=1)], ids=["cuts", "master"])
def test_valleys_generate_until_the_water_value_meets_the_price(pipeline, currency):
    result = solve(build_case(currency), pipeline)
    assert result.bound == pytest.approx(currency * (200 * 20 + 100 * 50), rel=1e-5)
    assert result.prices["energy"] == pytest.approx([50 * currency] * 3, rel=1e-4)
    assert result.prices["A water"] == pytest.approx([50_000 * currency] * 3, rel=1e-4)
    assert result.water_values["B"]["lake"] == pytest.approx([50_000 * currency] * 3, rel=1e-4)


@pytest.mark.parametrize("constant", [3e10, -3e10])
@pytest.mark.parametrize("pipeline", [PIPELINE, Pipeline(workers=1)], ids=["cuts", "master"])
def test_constant_in_all_cuts_changes_no_price(pipeline, constant):
    case = build_case()
    cuts = [evolve(cut, cost=cut.cost + constant) for cut in case.couplings[0].cuts]
    result = solve(evolve(case, couplings=[FutureCost(name="cuts", cuts=cuts)]), pipeline)
    assert result.bound - constant == pytest.approx(200 * 20 + 100 * 50, rel=1e-5)
    assert result.prices["energy"] == pytest.approx([50] * 3, rel=1e-4)
    assert result.water_values["B"]["lake"] == pytest.approx([50_000] * 3, rel=1e-4)


def test_stock_adds_the_volumes_and_levels_that_draw_it():
    storage = StorageUnit(
        name="battery",
        initial_level=40,
        max_level=40,
        max_charge=0,
        max_discharge=100,
        draws=[Draw("A water", 1e-3, of="depletion")],
    )
    case = build_case()
    case = evolve(case, units=[*case.units, storage])
    # The 40 MWh replace imports, and move the kink of the cuts by as much.
    assert compute_optimum(case) == pytest.approx(200 * 20 + 60 * 50)


def test_formulation_audit_and_files_agree():
    case = build_case()
    check_coupling(case.couplings[0], case)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ([], 'slope on "A water", which no unit draws'),
        ([Draw("A water", 1, of="power:plant")], 'unit "A" on it needs a constant rate'),
        ([Draw("A water", of="depletion:lake")], "a constant rate other than 0"),
        ([Draw("A water", 1)], r'draws\[1\].of is "power"'),
    ],
)
def test_stock_without_a_depletion_draw_is_rejected(draws, message):
    with pytest.raises(InputError, match=message):
        solve(build_case().change_unit("A", draws=draws), PIPELINE)


@pytest.mark.parametrize(
    "other", [Budget(name="A water", limit=0.05), evolve(build_case().couplings[0], name="second")]
)
def test_stock_that_another_coupling_supplies_is_rejected(other):
    case = build_case()
    with pytest.raises(InputError, match='"A water", which is also the series of the'):
        solve(evolve(case, couplings=[*case.couplings, other]), PIPELINE)


def test_slope_table_accepts_cut_positions_as_floats(tmp_path):
    case = build_case()
    write_case(case, tmp_path / "case")
    (tmp_path / "case" / "future_cost_cuts_slopes.csv").write_text(
        "future_cost,cut,series,value\n"
        "cuts,1.0,A water,20000\ncuts,1.0,B water,20000\n"
        "cuts,2E+00,A water,80000\ncuts,2.00,B water,80000\n"
    )
    assert read_case(tmp_path / "case").couplings == case.couplings


def save_slopes(directory, heading, factor, measure="hm³"):
    case = build_case()
    write_case(evolve(case, couplings=[evolve(case.couplings[0], measure=measure)]), directory)
    rows = [
        f"cuts,{cut},{valley} water,{factor * value:g}\n"
        for cut, value in ((1, 20_000), (2, 80_000))
        for valley in "AB"
    ]
    text = f"future_cost,cut,series,{heading}\n{''.join(rows)}"
    (directory / "future_cost_cuts_slopes.csv").write_text(text, encoding="utf-8")
    return directory


@pytest.mark.parametrize(
    ("heading", "factor", "measure"),
    [
        ("value (€/hm³)", 1, "hm³"),
        ("value (€/m³)", 1e-6, "hm³"),
        ("value [k€/Mm3]", 1e-3, "hm³"),
        ("value (€/kWh)", 1e-3, "MWh"),
        ("value (k$/acre-foot)", 1e-3, "acre-foot"),
    ],
)
def test_slope_unit_is_converted_to_the_measure(tmp_path, heading, factor, measure):
    (future_cost,) = read_case(save_slopes(tmp_path, heading, factor, measure)).couplings
    assert future_cost.cuts == build_case().couplings[0].cuts


@pytest.mark.parametrize("unit", ["€/MWh", "€/t", "%"])
def test_slope_unit_of_another_measure_is_rejected(tmp_path, unit):
    message = f'value is in {unit}; expected money/hm³, as the measure is "hm³".*row 2'
    with pytest.raises(InputError, match=message):
        read_case(save_slopes(tmp_path, f"value ({unit})", 1))
