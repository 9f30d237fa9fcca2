"""July 2020 on RTS-GMLC, against Egret on HiGHS and without foresight, and a seasonal year."""

import json
import logging
import shutil
import statistics
import time
from datetime import datetime, timedelta

import highspy
import pytest

from steadyprice import Pipeline, check, read_case, read_result, roll
from support.data import ROOT, get_data_path
from support.sample import RUN_ALL, skip_in_sample

DAY_COUNT = 31
PEER_DAYS, PEER_TIMEOUT_SECONDS = ([2, 15, 28], 300) if RUN_ALL else ([2], 110)
READER = f"rts-gmlc:start=2020-07-01,days={DAY_COUNT}"
OPTIONS = ["--window", 24, "--look-ahead", 12, "--tolerance", 1e-4, "--workers", 1]
OPTIONS += ["--recovery", "augmented-lagrangian:gap=0.01"]
GAP = 0.01


@pytest.fixture
def source_data(tmp_path):
    """The published pointers name the directory `HYDRO`, which is `Hydro` on disk."""
    data = shutil.copytree(
        get_data_path("rts-gmlc/RTS_Data"), tmp_path / "data", copy_function=shutil.copyfile
    )
    series = data / "timeseries_data_files"
    series.chmod(0o700)
    if not (series / "HYDRO").exists():
        (series / "HYDRO").symlink_to("Hydro")
    return data / "SourceData"


def build_egret_window(source_data, result, day):
    """Return Egret's model data of a day and its look-ahead, with the initial state of `result`."""
    parser = pytest.importorskip("egret.parsers.rts_gmlc.parser")
    begin = datetime(2020, 7, day)
    hour = 24 * (day - 1)
    data = parser.create_ModelData(str(source_data), begin, begin + timedelta(hours=36))
    for name, unit in data.elements("generator", generator_type="thermal"):
        if (schedule := result.schedule.units.get(name)) is None:
            assert unit["p_max"] == 0  # A synchronous condenser
            continue
        on = schedule["on"][:hour].round()[::-1]
        hours_in_state = next((age for age, state in enumerate(on) if state != on[0]), 1000)
        unit["initial_status"] = hours_in_state if on[0] else -hours_in_state
        unit["initial_p_output"] = float(schedule["power"][hour - 1])
        unit["initial_q_output"] = 0.0
    return data


def solve_with_egret(data, directory):
    """Return the seconds to build Egret's tight model and to solve it, and the gap that is left.

    Reading the data and passing the model to HiGHS are not counted, and no prices are computed.
    """
    from egret.models.unit_commitment import create_tight_unit_commitment_model

    start_time = time.perf_counter()
    model = create_tight_unit_commitment_model(data, network_constraints="btheta_power_flow")
    build_seconds = time.perf_counter() - start_time
    model.write(str(directory / "day.lp"))
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(directory / "day.lp")) != highspy.HighsStatus.kError
    solver.setOptionValue("mip_rel_gap", GAP)
    solver.setOptionValue("time_limit", float(PEER_TIMEOUT_SECONDS))
    start_time = time.perf_counter()
    solver.run()
    assert solver.getModelStatus().name in ("kOptimal", "kTimeLimit")
    return build_seconds + time.perf_counter() - start_time, solver.getInfo().mip_gap


@pytest.mark.filterwarnings("ignore")
def test_roll_of_july_against_egret(record, run_process, source_data, tmp_path, caplog):
    caplog.set_level(logging.ERROR, "egret")
    case = get_data_path("rts-gmlc")
    output_directory = tmp_path / "july"
    run = run_process(
        "steadyprice", "roll", case, "--reader", READER, *OPTIONS, "--out", output_directory
    )
    result = read_result(output_directory)
    assert check(read_case(case, reader=READER), result).violations == ()
    gaps = [window.gap for window in result.windows]
    record(
        f"July 1 to {DAY_COUNT}, 2020 on RTS-GMLC, in windows of 24 + 12 h, the whole command",
        f"{run.seconds:.0f} s and {run.megabytes:.0f} MB; "
        f"mean gap {statistics.fmean(gaps):.2%}, worst {max(gaps):.2%}",
        "mean gap under 1%",
        statistics.fmean(gaps) < GAP,
    )
    peer_runs = [
        solve_with_egret(build_egret_window(source_data, result, day), tmp_path)
        for day in PEER_DAYS
    ]
    peer_seconds = sum(seconds for seconds, _ in peer_runs)
    window_seconds = sum(result.windows[day - 1].seconds for day in PEER_DAYS)
    timeout_count = sum(not gap <= GAP for _, gap in peer_runs)
    record(
        f"July {', '.join(map(str, PEER_DAYS))} of that, against Egret on HiGHS to a gap of 1%",
        f"{'over ' * bool(timeout_count)}{peer_seconds / window_seconds:.1f} times as fast: "
        f"{window_seconds:.1f} s against "
        f"{peer_seconds:.1f} s"
        + f", with {timeout_count} stopped at {PEER_TIMEOUT_SECONDS} s"
        * bool(timeout_count),
        "10 times; the aim is 50",
        peer_seconds >= 10 * window_seconds,
    )


def test_foresight_in_july(record):
    pipeline = Pipeline(workers=1, tolerance=1e-4, recovery=f"augmented-lagrangian:gap={GAP}")
    path = get_data_path("rts-gmlc")
    # One day loads the libraries and the kernels, so that neither timed roll pays for that.
    roll(read_case(path, reader="rts-gmlc:start=2020-07-01,days=1"), pipeline, window=24)
    case = read_case(path, reader=READER)
    seconds = []
    schedules = []
    for foresight in ("relaxation", "none"):
        start_time = time.process_time()
        result = roll(case, pipeline, window="day", look_ahead=12, foresight=foresight)
        seconds.append(time.process_time() - start_time)
        schedules.append(result.schedule)
        assert check(case, result).violations == ()
    record(
        f"July 1 to {DAY_COUNT} with foresight, against `--foresight none`: CPU time",
        f"{seconds[0] / seconds[1]:.2f} times: {seconds[0]:.0f} s against {seconds[1]:.0f} s",
        "at most 1.2 times",
        seconds[0] <= 1.2 * seconds[1],
    )
    cost, myopic_cost = (schedule.objective for schedule in schedules)
    record(
        "The cost of that month",
        f"{cost / myopic_cost - 1:+.3%}, and proven within {schedules[0].gap:.2%} of optimal",
        "no higher",
        cost <= myopic_cost,
    )


@skip_in_sample
def test_seasonal_year(record, run_process):
    def run_roll(day_count):
        script = f"import sys; sys.path.insert(0, {str(ROOT / 'tests')!r}); "
        script += f"from support.seasonal_roll import main; main({day_count})"
        run = run_process("python", "-c", script)
        figures = json.loads(run.stdout)
        assert figures["violations"] == []
        assert figures["co2_price"] > 0
        return figures["cpu_seconds"], figures["gap"], run.megabytes

    short_count = 61
    long_count = 365
    short_seconds, _, _ = run_roll(short_count)
    seconds, gap, megabytes = run_roll(long_count)
    record(
        f"{long_count} days of 12 thermal units, a seasonal reservoir and a CO₂ cap, in windows "
        "of 24 + 12 h",
        f"within {gap:.2%} of its bound, in {seconds:.0f} CPU s and {megabytes:.0f} MB",
        "within 1%, in under 2 GB",
        gap <= 0.01 and megabytes < 2000,
    )
    ratio = (seconds / long_count) / (short_seconds / short_count)
    record(
        f"Its CPU time for each window, against that of {short_count} days",
        f"{ratio:.2f} times",
        "linear: at most 1.5 times",
        ratio <= 1.5,
    )
