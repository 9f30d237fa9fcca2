"""An LP or MPS file is read as its author meant, or refused."""

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InputError
from steadyprice.case import Balance, Case, Horizon, MilpUnit, RenewableUnit
from steadyprice.formulation.model_file import read_model_file
from steadyprice.testing.reference import compute_optimum

EXPECTED_COST = 120 * 20 + 30 * 45
LP = """Minimize
 cost: 20 p_1 + 20 p_2
Subject To
 fuel: p_1 + p_2 <= 120
Bounds
 p_1 <= 80
 p_2 <= 80
End
"""
MPS = """NAME engine
ROWS
 N OBJ
 L fuel
COLUMNS
 p_1 fuel 1 OBJ 20
 p_2 fuel 1 OBJ 20
RHS
 RHS fuel 120
BOUNDS
 UP BND p_1 80
 UP BND p_2 80
ENDATA
"""
PROFIT_MPS = MPS.replace("OBJ 20", "OBJ -20")
INTEGER_MPS = MPS.replace("COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'").replace(
    "RHS\n", " M 'MARKER' 'INTEND'\nRHS\n"
)


def build_case(directory, text):
    path = directory / ("engine.mps" if "ENDATA" in text else "engine.lp")
    path.write_text(text)
    units = [
        MilpUnit(name="engine", file=path, power="p_{t}"),
        RenewableUnit(name="imports", max_output=100, cost=45),
    ]
    return Case(horizon=Horizon(2), balances=[Balance("energy", [60, 90])], units=units)


@pytest.mark.parametrize(
    "text",
    [
        LP,
        LP.replace("p_1 + p_2 <=", "0.5 p_1 + p_2 + 0.5 p_1 + 0 unused <="),
        LP.replace("20 p_2", "15 p_2 + 5 p_2 + 7 - 7"),
        LP.replace("p_1 + p_2 <= 120", "1e-10 p_1 + 1e-10 p_2 <= 1.2e-8"),
        LP.replace("Bounds", "\\ Bounds of p[1]\nBounds"),
        MPS,
        MPS.replace("\n ", "\n"),
        MPS.replace(" RHS fuel", " fuel").replace(" BND", ""),
        MPS.replace(" L fuel", " L fuel\n N unused"),
        MPS.replace(" L fuel", " G fuel").replace("fuel 120", "fuel 20\nRANGES\n R fuel 100"),
        MPS.replace(" L fuel", " E fuel").replace("fuel 120", "fuel 120\nRANGES\n R fuel -50"),
        MPS.replace("ROWS", "OBJNAME OBJ\nROWS"),
        INTEGER_MPS,
        "*SENSE:Minimize\n" + MPS,
        "*SENSE:Maximize\nOBJSENSE MIN\n" + MPS,
        MPS.replace("UP BND p_1 80", "UI BND p_1 10E20").replace(
            "UP BND p_2 80", "UI BND p_2 80.5"
        ),
        "OBJSENSE\n MAX\n" + PROFIT_MPS,
        PROFIT_MPS.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS"),
        PROFIT_MPS.replace("ROWS", "OBJSENS\n    Maximise\nROWS"),
        PROFIT_MPS.replace("ENDATA", "OBJSENSE\n MAX\nENDATA"),
    ],
    ids=range(20),
)
def test_model_file_gives_the_intended_optimum(tmp_path, text):
    assert compute_optimum(build_case(tmp_path, text)) == pytest.approx(EXPECTED_COST)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (LP, "p_2 <= 120", "p_2 - 120 <= 0", "move the constant to the right-hand side"),
        (LP, "<= 120", "<= 100 + 20", "line 4"),
        (LP, "+ p_2 <= 120", "<= 120 - p_2", "line 4"),
        (LP, "p_1 + p_2 <= 120", "1e-13 p_1 + 1e-13 p_2 <= 1.2e-11", "Rescale"),
        (LP, "p_1 + p_2 <= 120", "p_1 + p_2 - 1e-10 bought <= 120", "treat as zero"),
        (LP, " p_1 <= 80", " P_1 <= 80", 'Did you mean "p_1"?'),
        (LP, " p_1 <= 80", " p_1 <= -80", "default lower bound is 0"),
        (LP, "20 p_1", "1e25 p_1", "not finite"),
        (LP, "20 p_1", "20 p_1 + x[1] + x(1)", 'both "x[1]" and "x(1)"'),
        (LP, "End", " on >= -1\nBinaries\n on\nEnd", "binary variable"),
        (LP, "End", "Semi-continuous\n p_1\nEnd", "semi-continuous"),
        (LP, "End", "SOS\n s: S1:: p_1:1 p_2:2\nEnd", "SOS"),
        (LP, "p_2 <= 120", "[ p_2 ^ 2 ] <= 120", "quadratic"),
        (MPS, "p_2 fuel", "p_2 Fuel", '"Fuel"'),
        (MPS, "RHS fuel", "RHS Fuel", '"Fuel"'),
        (MPS, "BOUNDS", "RANGES\n R Fuel 5\nBOUNDS", '"Fuel"'),
        (MPS, "BND p_2", "BND P_2", 'line 12: column "P_2" is not in COLUMNS'),
        (MPS, " L fuel", " L fuel\n G fuel", "defined twice"),
        (MPS, "RHS\n", " p_2 fuel 2\nRHS\n", "duplicate"),
        (MPS, "RHS\n", " p_1 OBJ 2\nRHS\n", "same name"),
        (MPS, "fuel 120", "fuel 120\n RHS fuel 100", "duplicate"),
        (MPS, "fuel 120", "fuel 120\n OTHER OBJ 100", 'sets "OTHER" and "RHS"'),
        (MPS, "p_2 80", "p_2 80,5", 'expected a number, got "80,5"'),
        (MPS, "p_2 80", "p_2 -80", "default lower bound is 0"),
        (MPS, "UP BND p_2", "SC BND p_2", "semi-continuous"),
        (MPS, "ROWS", "OBJNAME cost\nROWS", "OBJNAME"),
        (MPS, "ROWS", "OBJSENSE\n -1\nROWS", "expected MAX or MIN"),
        (MPS, "ROWS", "OBJSENSE MAX\nOBJSENSE MIN\nROWS", "both MAX and MIN"),
        (PROFIT_MPS, "NAME", "*SENSE:Maximize\nNAME", "with_objsense=True"),
        (PROFIT_MPS, "NAME", "* Objective sense: MAX\nNAME", "add the line OBJSENSE"),
        (MPS, "ROWS", "* The plant maximizes its profit\nROWS", "add the line OBJSENSE"),
        (MPS, "COLUMNS", "USERCUTS\n L cut\nCOLUMNS", 'section "USERCUTS"'),
        (MPS, "ENDATA", "SOS\n S1 SOS s 1\nENDATA", "SOS constraints"),
        (MPS, "ENDATA", "ENDATA\nQUADOBJ\n p_1 p_1 2\nENDATA", "quadratic"),
        (INTEGER_MPS, " UP BND p_2 80\n", "", 'integer column "p_2" has no bounds'),
    ],
    ids=lambda value: value[:20],
)
def test_model_file_that_could_be_misread_is_refused(tmp_path, text, old, new, message):
    with pytest.raises(InputError) as refusal:
        build_case(tmp_path, text.replace(old, new))
    assert message in str(refusal.value)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), maximize=st.booleans())
def test_mps_round_trip_keeps_every_array(tmp_path_factory, seed, maximize):
    generator = np.random.default_rng(seed)
    lower = generator.choice([-np.inf, -3.0, 0.0, 1.0], 4)
    upper = generator.choice([np.inf, 1.0, 5.0], 4)
    cost = generator.integers(-5, 5, 4)
    integer = generator.random(4) < 0.5
    matrix = generator.integers(-2, 3, (3, 4))
    row_lower = np.array([-np.inf, -2.0, 1.0])
    row_upper = np.array([4.0, 3.0, 1.0])
    solver = highspy.Highs()
    solver.silent()
    solver.addVars(4, lower, upper)
    solver.changeColsCost(4, np.arange(4), cost)
    solver.changeColsIntegrality(4, np.arange(4), integer.astype(np.uint8))
    solver.changeObjectiveOffset(7.0)
    if maximize:
        solver.changeObjectiveSense(highspy.ObjSense.kMaximize)
    for row in range(3):
        solver.addRow(row_lower[row], row_upper[row], 4, np.arange(4), matrix[row])
    path = tmp_path_factory.mktemp("mps") / "model.mps"
    solver.writeModel(str(path))

    model = read_model_file(path)

    sign = -1 if maximize else 1
    actual_matrix = np.zeros((3, 4))
    actual_matrix[model.rows, model.columns] = model.values
    np.testing.assert_equal(
        [model.cost, model.offset, model.lower, model.upper, model.integer, actual_matrix],
        [sign * cost.astype(float), sign * 7.0, lower, upper, integer, matrix],
        strict=False,
    )
    np.testing.assert_equal([model.row_lower, model.row_upper], [row_lower, row_upper])
