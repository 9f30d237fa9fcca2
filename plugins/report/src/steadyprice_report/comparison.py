"""The report on a comparison of pipelines: performance profiles, convergence and tables."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from operator import attrgetter

import numpy as np

from steadyprice import Result, Run, format_count
from steadyprice.protocols import Floats
from steadyprice_report.formatting import format_number, format_options, format_status
from steadyprice_report.model import Curve, Plot, Section, Table, get_colour

NEAR_BEST_RELATIVE_GAP = 1e-3
"""The third profile counts oracle calls until the bound is within this fraction of the best."""

MIN_PLOTTED_GAP = 1e-9
"""A smaller relative gap is drawn at this value, since the axis is logarithmic."""

type RunsByCase = Mapping[str, Sequence[Run]]
"""The runs of each case, with the pipelines in the same order."""

_get_iterations = attrgetter("iterations")
_get_oracle_calls = attrgetter("oracle_calls")
_get_seconds = attrgetter("seconds.total")


def build_comparison_sections(runs: Sequence[Run]) -> list[Section]:
    """Return the overview with the performance profiles, and the section on each case."""
    pipelines = list(dict.fromkeys(run.pipeline for run in runs))
    cases: dict[str, list[Run]] = {run.case: [] for run in runs}
    for run in sorted(runs, key=lambda run: pipelines.index(run.pipeline)):
        cases[run.case].append(run)
    pipeline_count = format_count(len(pipelines), "pipeline")
    overview = Section(
        title=f"{pipeline_count} compared on {format_count(len(cases), 'case')}",
        paragraphs=list(_summarize_runs(runs, cases, pipelines)),
        charts=list(_plot_performance_profiles(cases, pipelines)),
        tables=[
            _tabulate_medians(cases, pipelines),
            *_tabulate_pipelines(runs),
            *_tabulate_messages(runs),
        ],
    )
    details = Section(
        title="Case by case",
        paragraphs=[],
        charts=list(_plot_convergence(cases)),
        tables=[_tabulate_runs(runs)],
    )
    return [overview, details]


def _is_finished(run: Run) -> bool:
    return run.status in ("converged", "noise_limited")


def _measure_runs(cases: RunsByCase, get_metric: Callable[[Result], float | None]) -> Floats:
    """Return a metric of shape (case_count, pipeline_count), infinite for an unfinished run."""

    def measure_run(run: Run) -> float:
        value = get_metric(run.result) if run.result and _is_finished(run) else None
        return math.inf if value is None else value

    return np.array([list(map(measure_run, runs)) for runs in cases.values()], float)


def _plot_performance_profiles(cases: RunsByCase, pipelines: Sequence[str]) -> Iterator[Plot]:
    """Yield each performance profile (Dolan and Moré) that has a finite value."""
    calls_to_near_best = [
        [_count_calls_to_near_best(run, runs) for run in runs] for runs in cases.values()
    ]
    near_best = f"oracle calls to come within {NEAR_BEST_RELATIVE_GAP:.1%} of the best bound"
    profiles = {
        "calls": ("oracle calls to converge", _measure_runs(cases, _get_oracle_calls)),
        "seconds": ("seconds to converge", _measure_runs(cases, _get_seconds)),
        "near": (near_best, np.array(calls_to_near_best)),
    }
    for name, (metric, costs) in profiles.items():
        if np.isfinite(costs).any():
            yield Plot(
                name=f"profile-{name}",
                title=f"Performance profile: {metric}",
                caption="The share of the cases on which a pipeline is within each ratio of the "
                "best pipeline. Higher and further left is better.",
                value_title="Cases (%)",
                curves=build_profile_curves(pipelines, costs),
                x=np.empty(0),
                x_title="Ratio to the best pipeline",
                x_logarithmic=True,
            )


def build_profile_curves(pipelines: Sequence[str], costs: Floats) -> list[Curve]:
    """Return each pipeline's percentage of cases against the ratio to the lowest cost.

    Args:
        pipelines: The pipelines' names.
        costs: A metric of shape (case_count, pipeline_count), infinite for an unfinished run.
    """
    best_costs = costs.min(axis=1, keepdims=True)
    ratios = costs / np.where(np.isfinite(best_costs), np.maximum(best_costs, 1e-9), 1.0)
    max_ratio = 1.25 * ratios[np.isfinite(ratios)].max(initial=1.6)
    curves = []
    for index, name in enumerate(pipelines):
        sorted_ratios = np.sort(ratios[:, index])
        x = np.unique([1.0, *sorted_ratios[np.isfinite(sorted_ratios)], max_ratio])
        percentages = 100 * sorted_ratios.searchsorted(x, side="right") / len(sorted_ratios)
        curves.append(Curve(name, percentages, get_colour(index), x=x))
    return curves


def _plot_convergence(cases: RunsByCase) -> Iterator[Plot]:
    """Yield a plot of all pipelines for each case on which a bound was proven."""
    for number, (case, runs) in enumerate(cases.items(), 1):
        curves = []
        call_counts = []
        for index, run in enumerate(runs):
            calls, gaps = compute_gap_history(run, runs)
            if len(calls):
                plotted_gaps = np.maximum(gaps, MIN_PLOTTED_GAP)
                curves.append(Curve(run.pipeline, plotted_gaps, get_colour(index), x=calls))
                call_counts.append(calls[-1])
        if not curves:
            continue
        problems = {_identify_problem(run.result) for run in runs if run.result}
        scope = " with the same stabilizers" if len(problems) > 1 else ""
        yield Plot(
            name=f"convergence-{number}",
            title=f"Convergence on {case}",
            caption=f"The gap between the proven bound and the best of any pipeline{scope}. "
            f"A gap of zero is drawn at {MIN_PLOTTED_GAP:g}.",
            value_title="Relative gap to the best bound",
            curves=curves,
            x=np.empty(0),
            x_title="Oracle calls",
            logarithmic=True,
            x_logarithmic=bool(max(call_counts) > 5 * min(call_counts)),
        )


def compute_gap_history(run: Run, case_runs: Sequence[Run]) -> tuple[Floats, Floats]:
    """Return the cumulative oracle calls of `run`, and its relative gap after each count.

    The gap is to the best bound of those `case_runs` that have the same stabilizers.
    """
    calls, bounds = _compute_bound_history(run.result)
    if run.result is None or not len(calls):
        return calls, bounds
    problem = _identify_problem(run.result)
    best_bound = max(
        _compute_bound_history(other.result)[1].max(initial=-math.inf)
        for other in case_runs
        if other.result and _identify_problem(other.result) == problem
    )
    return calls, (best_bound - bounds) / (abs(best_bound) or 1.0)


def _count_calls_to_near_best(run: Run, case_runs: Sequence[Run]) -> float:
    calls, gaps = compute_gap_history(run, case_runs)
    return float(calls[gaps <= NEAR_BEST_RELATIVE_GAP].min(initial=math.inf))


def _compute_bound_history(result: Result | None) -> tuple[Floats, Floats]:
    """Return the cumulative oracle calls and the best proven bound, for the last dual problem."""
    history = result.history if result else ()
    # A start after a relaxed phase continues the same problem. Any other start begins a new one.
    start_indices = [
        index
        for index in range(1, len(history))
        if history[index].step == "start" and not history[index - 1].relaxed
    ]
    points = [
        (iteration.oracle_calls or iteration.number, iteration.estimate - iteration.oracle_error)
        for iteration in history[max(start_indices, default=0) :]
        if iteration.oracle_error is not None
    ]
    calls, bounds = np.array(points, float).reshape(-1, 2).T
    return calls, np.maximum.accumulate(bounds)


def _identify_problem(result: Result) -> tuple[str, ...]:
    """Return a key that is equal for results of one case with the same stabilizers."""
    return tuple(sorted(repr((part.name, part.options)) for part in result.pipeline.stabilizers))


def _summarize_runs(
    runs: Sequence[Run], cases: RunsByCase, pipelines: Sequence[str]
) -> Iterator[str]:
    finished_count = sum(_is_finished(run) and not run.has_failed for run in runs)
    failed_count = sum(run.has_failed for run in runs)
    pending_count = sum(run.status == "pending" for run in runs)
    other_counts = {
        "stopped before converging": len(runs) - finished_count - failed_count - pending_count,
        "failed": failed_count,
        "did not end before the comparison was stopped": pending_count,
    }
    outcomes = [f"{finished_count} finished"]
    outcomes += [f"{count} {outcome}" for outcome, count in other_counts.items() if count]
    yield f"Of {format_count(len(runs), 'run')}, {', '.join(outcomes)}."
    if rules := dict.fromkeys(run.result.describe_pricing_rule() for run in runs if run.result):
        if len(rules) == 1:
            yield f"They computed {next(iter(rules))}."
        else:
            yield "Their pricing rules differ; the table of all runs names each."
    criteria = {"fewest oracle calls": _get_oracle_calls, "least time": _get_seconds}
    for criterion, get_metric in criteria.items():
        costs = _measure_runs(cases, get_metric)
        wins = (np.isfinite(costs) & (costs == costs.min(axis=1, keepdims=True))).sum(axis=0)
        if len(pipelines) > 1 and wins.any():
            winners = " and ".join(f"“{name}”" for name in compress(pipelines, wins == wins.max()))
            yield f"{winners} most often took the {criterion}: on {wins.max()} of {len(cases)}."
    if len({run.result.pipeline.tolerance for run in runs if run.result}) > 1:
        yield (
            "The pipelines have different tolerances, which biases the first two profiles. The "
            "third applies one criterion to all."
        )


def _tabulate_medians(cases: RunsByCase, pipelines: Sequence[str]) -> Table:
    iterations = _measure_runs(cases, _get_iterations)
    columns = (
        (iterations, "g"),
        (_measure_runs(cases, _get_oracle_calls), "g"),
        (_measure_runs(cases, _get_seconds), ",.2f"),
    )
    rows = []
    for index, name in enumerate(pipelines):
        is_finished = np.isfinite(iterations[:, index])
        medians = [
            format(np.median(values[is_finished, index]), spec) if is_finished.any() else "–"
            for values, spec in columns
        ]
        rows.append((name, f"{is_finished.sum()} of {len(cases)}", *medians))
    header = ("Pipeline", "Finished", "Iterations", "Oracle calls", "Seconds")
    return Table("Medians of the finished runs", header, rows)


def _tabulate_pipelines(runs: Sequence[Run]) -> Iterator[Table]:
    pipelines = {run.pipeline: run.result.pipeline for run in runs if run.result}
    rows = []
    for name, pipeline in pipelines.items():
        components = [pipeline.master, *pipeline.stabilizers, *pipeline.oracles, pipeline.recovery]
        descriptions = []
        for component in filter(None, components):
            options = format_options(component.options)
            descriptions.append(f"{component.name} ({options})" if options else component.name)
        if pipeline.aggregate:
            descriptions.append("aggregate cuts")
        if not pipeline.line_search:
            descriptions.append("no line search")
        rows.append((name, f"{pipeline.tolerance:g}", "; ".join(descriptions)))
    if rows:
        yield Table("The pipelines", ("Pipeline", "Tolerance", "Components"), rows, numeric=False)


def _tabulate_messages(runs: Sequence[Run]) -> Iterator[Table]:
    if rows := [(run.case, run.pipeline, run.message) for run in runs if run.message]:
        yield Table("Errors and warnings", ("Case", "Pipeline", "Message"), rows, numeric=False)


def _tabulate_runs(runs: Sequence[Run]) -> Table:
    rows = [
        (run.case, run.pipeline, format_status(run.status), *_format_metrics(run.result))
        for run in runs
    ]
    header = ("Case", "Pipeline", "Status", "Pricing rule", "Bound", "Iterations", "Oracle calls")
    return Table("All runs", (*header, "Seconds"), rows)


def _format_metrics(result: Result | None) -> tuple[str, ...]:
    if result is None:
        return ("–",) * 5
    return (
        result.describe_pricing_rule(),
        format_number(result.bound),
        f"{result.iterations:,}",
        "unknown" if result.oracle_calls is None else f"{result.oracle_calls:,}",
        f"{result.seconds.total:,.2f}",
    )
