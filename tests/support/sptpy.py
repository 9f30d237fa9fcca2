"""A made-up system of three reservoirs and three thermal units, in SPTpy's files."""

HYDRO_HEADER = (
    "ID;Name;Minimum reservoir volume (hm3);Maximum reservoir volume (hm3);"
    "Name of downriver reservoir;Water travelling time (h);Maximum spillage (m3/s);"
    "Downriver plant of transfer discharge;Maximum transfer discharge (m3/s);"
    "Water travel time in the transfer process (h);Downriver reservoir of pump units;"
    "Upriver reservoir of pump units;Name DECOMP"
)
THERMAL_HEADER = (
    "ID;Name;Minimum power output (MW);Maximum power output (MW);Unitary linear cost ($/MW);"
    "Ramp-up limit (MW/h);Ramp-down limit (MW/h);Minimum up-time (h);Minimum down-time (h);"
    "Constant cost ($);Start-up cost ($);Shut-down cost ($)"
)
MACHINE_HEADER = (
    "ID;Name;Hydro plant ID;Maximum generation (MW);Maximum turbine discharge (m3/s);"
    "Turbine or Pump?;Conversion rate MW/(m3/s/) for pumps"
)
STATE_HEADER = (
    "ID;Name;Generation in time t = -1 in MW;State in t = -1. Either 1, if up, or 0, if down;"
    "Number of hours (> 0) in the state of t = -1"
)


def format_bound(kind, members, first, last, megawatts):
    return (
        f"<constr>\nComment\nConstraint type (LB, UB or EQ);{kind}\n{members}\n"
        f"Contiguous periods in which the constraint is enforced;{first};{last}\n"
        f"Bound in MW;{megawatts}\n</constr>"
    )


def format_power_function(name, *planes):
    return "\n".join(["<Hydro>", "ID", name, "<HPF>", "Q;V;S;const", *planes, "</HPF>", "</Hydro>"])


SYSTEM_FILES = {
    "powerPlants": [
        "<Hydro plants>",
        HYDRO_HEADER,
        "1;SÃO ALTO;10;90;BAIXO;1;500;BAIXO;7;0;0;0;ALTO",
        "2;BAIXO;1;5;0;0;900;0;0;0;BAIXO;SÃO ALTO;BAIXO",
        "3;SÓ;1;9;0;0;100;0;0;0;0;0;SO",
        "</Hydro plants>\n<Thermal plants>",
        THERMAL_HEADER,
        "0;COAL;40;100;30;60;60;2;2;50;700;0",
        "1;GAS-1;10;50;80;200;200;1;1;0;0;0",
        "2;GAS-2;10;50;90;200;200;1;1;0;0;0",
        "</Thermal plants>\n<Deficit cost>\nDeficit cost\n4000\n</Deficit cost>",
    ],
    "dataOfGeneratingUnits": [
        MACHINE_HEADER,
        *(f"{number};G{number};1;25;20;Turbine;0" for number in range(1, 7)),
        "7;P;2;0;30;Pump;1.5",
        "8;G;3;8;10;Turbine;0",
    ],
}
UNITS_PREFIX = "Units in constraint separated by commas;"
GROUP_PREFIX = "Plants in constraint separated by commas;SÃO ALTO\nGroups of units of each plant;"
DAY_FILES = {
    "gross load": ["Bus/Hour;0;1;2;3;", "A;100;110;120;130;", "B;50.5;50;50;50;"],
    "renewable generation": ["Bus/Hour;0;1;2;3;", "A;0;0;0;0;", "B;5;6;7;8;"],
    "initial reservoir volumes": [
        "ID;Name;Initial reservoir volume (hm3)",
        "0;SÃO ALTO;50.0;\n1;BAIXO;2.5;\n2;SÓ;5;",
    ],
    "reset bounds on reservoir volumes": [
        "ID;Name;New maximum reservoir volume (hm3);New minimum reservoir volume (hm3)",
        "0;SÃO ALTO;80.5;20;",
    ],
    "previous water discharges of hydro plants": [
        "ID;Name;Discharges",
        "0;SÃO ALTO;1;2;3;\n1;BAIXO;0;0;0;\n2;SÓ;0;0;0;",
    ],
    "cost-to-go function": [
        "cut (j);SO;BAIXO;ALTO;RHS ($)",
        "1;1;1;1;100\n2;9000;2000;15000;900000\n3;9000;2000;30000;1000000",
    ],
    "aggregated_3Dim": [
        format_power_function("SÃO ALTO", "1.1;0;0;0", "0.5;0.2;-0.1;20"),
        format_power_function("SÓ", "1;0;0;0"),
    ],
    "reset generation costs of thermal units": ["ID;Name;New generation cost", "0;COAL;35.5;"],
    "initialStateOfThermalPowerPlants": [
        STATE_HEADER,
        "0;COAL;100.00000000000001;1;9\n1;GAS-1;0;0;9\n2;GAS-2;0;0;9",
    ],
    "bounds on generation of groups of thermal units": [
        format_bound("UB", f"{UNITS_PREFIX}0,", 2, 3, 90),
        format_bound("LB", f"{UNITS_PREFIX}1,2,", 0, 0, 65),
        format_bound("UB", f"{UNITS_PREFIX}1,2,", 3, 3, 0),
    ],
    "bounds on generation of groups of hydro plants": [
        format_bound("LB", f"{GROUP_PREFIX}[50 Hz]", 0, 1, 20),
        format_bound("LB", f"{GROUP_PREFIX}[60 Hz]", 1, 1, 30),
        format_bound("LB", f"{GROUP_PREFIX}[60 Hz]", 0, 3, 0),
    ],
}


def write_system(directory):
    """Write the files, in Latin-1 as SPTpy's are, and return the day's directory."""
    day = directory / "case 3"
    day.mkdir(parents=True)
    for parent, suffix, files in ((directory, "", SYSTEM_FILES), (day, " - case 3", DAY_FILES)):
        for title, lines in files.items():
            text = "\n".join(["<BEGIN>", *lines, "</END>"])
            (parent / f"{title} - SIN{suffix}.csv").write_text(text, "latin-1")
    inflows = "SÃO ALTO;9;9;9;9\nBAIXO;1;1;1;1\nSÓ;2;3;4;5.5\n"
    (day / "inflows - SIN - case 3.csv").write_text(inflows, "latin-1")
    return day
