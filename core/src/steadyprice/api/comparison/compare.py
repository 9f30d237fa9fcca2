"""`compare`: run each pipeline on each case, and store the runs so that they can be resumed."""

import logging
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path

from attrs import evolve, frozen

from steadyprice.api.comparison.store import RunKey, RunStore
from steadyprice.api.solve import solve
from steadyprice.case import Case
from steadyprice.dual.step_rule import record_fallbacks
from steadyprice.errors import (
    OUT_OF_MEMORY,
    CaseWarning,
    InfeasibleError,
    InputError,
    SteadypriceError,
    is_out_of_memory,
)
from steadyprice.pipeline.parts import label_part, make_part
from steadyprice.pipeline.pipeline import PartSpecification, Pipeline
from steadyprice.protocols import Delegating, Executor
from steadyprice.reading import read_case
from steadyprice.reading.pipeline_file import read_pipeline
from steadyprice.results.runs import Run
from steadyprice.runtime.inputs import track_inputs
from steadyprice.runtime.progress import report_progress, track_phase

logger = logging.getLogger(__name__)

type StrPath = str | os.PathLike[str]


@track_inputs()
def compare(
    cases: Iterable[Case | StrPath] | Case | StrPath,
    pipelines: Iterable[Pipeline | StrPath] | Pipeline | StrPath,
    out: StrPath | None = None,
    *,
    executor: Executor | PartSpecification = "processes",
    workers: int = 1,
    resume: bool = True,
    read: Callable[[StrPath], Case] = read_case,
    observer: Callable[[Run], None] | None = None,
) -> list[Run]:
    """Run each pipeline on each case, and return the runs, ordered by case.

    A run that fails does not stop the others: it has the status `failed` or `infeasible`, and a
    message. After Ctrl-C, the unfinished runs have the status `pending`.

    Args:
        cases: Cases, or their paths.
        pipelines: Pipelines with distinct names, or their files.
        out: A directory for `compare.csv`, `report.html` and each run's result.
        executor: Executes the runs. `processes` gives each run a new process.
        workers: The number of concurrent runs. They share the cores equally, except for pipelines
            that set `workers` themselves.
        resume: Reuse the results in `out` whose case, pipeline, input files and installed code
            have not changed.
        read: Reads a case from its path.
        observer: Called with each run when it ends.

    Raises:
        InputError: A pipeline or an argument is invalid, the only case cannot be read, or a file
            in `out` may not be replaced.
        WorkersLostError: The executor lost its cluster. The finished runs are in `out`.
    """
    task_executor = _resolve_executor(executor, workers)
    named_pipelines = _resolve_pipelines(pipelines)
    named_cases = _resolve_cases(cases, read)
    store = None if out is None else RunStore(Path(out), named_cases, named_pipelines)
    tracker = _RunTracker(store, observer)
    tasks = tracker.plan_tasks(named_cases, named_pipelines, resume=resume)
    tasks = [evolve(task, pipeline=_share_cores(task.pipeline, workers)) for task in tasks]
    logger.info("Solving %d of %d runs on %d workers", len(tasks), len(tracker.runs), workers)
    if store is not None:
        store.remove_report()
    try:
        with (
            suppress(KeyboardInterrupt),
            track_phase("Comparing the pipelines"),
            closing(task_executor.call_each(tasks, workers)) as outcomes,
        ):
            for finished_count, (index, outcome) in enumerate(outcomes, start=1):
                report_progress(f"{finished_count} of {len(tasks)} runs finished")
                key = tasks[index].key
                run = outcome if isinstance(outcome, Run) else _build_failed_run(key, outcome)
                if run.status == "interrupted":
                    break
                tracker.record_run(run)
    finally:
        if store is not None:
            with track_phase("Writing the report"):
                store.write_report(tracker.runs)
    return tracker.runs


@frozen(eq=False)
class _RunTask:
    """One solve, as a callable that can be sent to a worker."""

    key: RunKey
    case: Case
    pipeline: Pipeline

    @track_inputs()  # The outputs are already checked, so the solve's inputs must not block them.
    def __call__(self) -> Run:
        """Solve, and record any error, warnings and solver fallbacks in the run's message."""
        with warnings.catch_warnings(record=True) as caught, record_fallbacks() as fallbacks:
            warnings.simplefilter("always", CaseWarning)
            try:
                result = solve(self.case, self.pipeline)
            except (Exception, SystemExit) as error:
                return _build_failed_run(self.key, error)
        messages = [*fallbacks, *(str(warning.message) for warning in caught)]
        return Run(
            case=self.key.case,
            pipeline=self.key.pipeline,
            status=result.status,
            result=result,
            message="; ".join(dict.fromkeys(messages)),
        )


class _RunTracker:
    """The status of every run, which it passes on to the store and the observer."""

    def __init__(self, store: RunStore | None, observer: Callable[[Run], None] | None) -> None:
        self._store = store
        self._observer = observer or (lambda run: None)
        self._runs: dict[RunKey, Run] = {}

    @property
    def runs(self) -> list[Run]:
        return list(self._runs.values())

    def plan_tasks(
        self,
        cases: Mapping[str, Case | SteadypriceError],
        pipelines: Mapping[str, Pipeline],
        *,
        resume: bool,
    ) -> list[_RunTask]:
        """Register all runs, and return a task for each one with a case and no stored result."""
        store = self._store
        tasks = []
        for case_name, case in cases.items():
            for pipeline_name, pipeline in pipelines.items():
                key = RunKey(case_name, pipeline_name)
                if not isinstance(case, Case):
                    self._runs[key] = _build_failed_run(key, case)
                    self._observer(self._runs[key])
                elif store is not None and resume and (stored_run := store.read_run(key)):
                    self._runs[key] = stored_run
                    self._observer(stored_run)
                else:
                    if store is not None:
                        store.check_writable(key)
                    self._runs[key] = Run(case=case_name, pipeline=pipeline_name, status="pending")
                    tasks.append(_RunTask(key, case, pipeline))
        if store is not None:
            store.write_table(self.runs)
        return tasks

    def record_run(self, run: Run) -> None:
        """Store a finished run, and then notify the observer."""
        logger.info('Pipeline "%s" on case "%s": %s', run.pipeline, run.case, run.status)
        self._runs[RunKey(run.case, run.pipeline)] = run
        if self._store is not None:
            self._store.write_run(run)
            self._store.write_table(self.runs)
        self._observer(run)


def _build_failed_run(key: RunKey, error: BaseException) -> Run:
    message = str(error) if isinstance(error, SteadypriceError) else repr(error)
    return Run(
        case=key.case,
        pipeline=key.pipeline,
        status="infeasible" if isinstance(error, InfeasibleError) else "failed",
        message=OUT_OF_MEMORY if is_out_of_memory(error) else message,
    )


def _resolve_executor(specification: Executor | PartSpecification, workers: int) -> Delegating:
    if workers < 1:
        raise InputError(f"workers is {workers}; expected at least 1")
    executor = make_part("executor", specification)
    if not isinstance(executor, Delegating):
        raise InputError(
            f"{label_part('executor', executor)} cannot execute whole runs, as it lacks call_each. "
            "Name it in the pipelines instead, where it executes the unit subproblems"
        )
    return executor


def _resolve_pipelines(
    sources: Iterable[Pipeline | StrPath] | Pipeline | StrPath,
) -> dict[str, Pipeline]:
    """Return the pipelines by name, reading those that are files and numbering unnamed ones."""
    if isinstance(sources, Pipeline | str | os.PathLike):
        sources = [sources]
    pipelines: dict[str, Pipeline] = {}
    for number, source in enumerate(sources, 1):
        pipeline = source if isinstance(source, Pipeline) else read_pipeline(source)
        name = pipeline.name or f"pipeline {number}"
        if name in pipelines:
            raise InputError(
                f'two pipelines are named "{name}". Give one another name, as in name = "..."'
            )
        pipelines[name] = evolve(pipeline, name=name)
    if not pipelines:
        raise InputError("a comparison needs at least one pipeline")
    return pipelines


def _resolve_cases(
    sources: Iterable[Case | StrPath] | Case | StrPath, reader: Callable[[StrPath], Case]
) -> dict[str, Case | SteadypriceError]:
    """Return each case, or the error from reading it, by a unique name.

    A case whose name is missing or not unique is keyed by its path, or else gets a number.
    """
    sources = [sources] if isinstance(sources, Case | str | os.PathLike) else list(sources)
    cases = [_load_case(source, reader) for source in sources]
    if not cases:
        raise InputError("a comparison needs at least one case")
    if len(cases) == 1 and isinstance(cases[0], SteadypriceError):
        raise cases[0]
    name_counts = Counter(case.name for case in cases if isinstance(case, Case))
    named_cases: dict[str, Case | SteadypriceError] = {}
    for number, (source, case) in enumerate(zip(sources, cases, strict=True), 1):
        name = case.name if isinstance(case, Case) else ""
        if not (name and name_counts[name] == 1) and not isinstance(source, Case):
            name = os.fspath(source)
        while not name or name in named_cases:
            name = f"{name or 'case'} ({number})"
        named_cases[name] = case
    return named_cases


def _load_case(
    source: Case | StrPath, reader: Callable[[StrPath], Case]
) -> Case | SteadypriceError:
    try:
        return source if isinstance(source, Case) else reader(source)
    except SteadypriceError as error:
        return error


def _share_cores(pipeline: Pipeline, concurrent_runs: int) -> Pipeline:
    if pipeline.workers is not None or concurrent_runs == 1:
        return pipeline
    return evolve(pipeline, workers=max(1, pipeline.cores // concurrent_runs))
