"""The output directory of a comparison: its table, its report, and each run for reuse."""

import hashlib
import importlib.util
import logging
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs

from steadyprice.api.checkpoints import parse_header, serialize_header
from steadyprice.api.fingerprint import compute_fingerprint, find_named_files
from steadyprice.case import Case
from steadyprice.errors import InputError, SteadypriceError
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.registry import get_registry
from steadyprice.protocols import Contrasting
from steadyprice.results.files import load_result, serialize_result
from steadyprice.results.runs import Run, serialize_runs
from steadyprice.runtime.atomic import ensure_writable_directory
from steadyprice.runtime.inputs import record_input
from steadyprice.runtime.output_kinds import (
    COMPARISON_TABLE,
    REPORT,
    REPORT_FILE,
    RESULT_FILE,
    STORED_RUN,
)
from steadyprice.runtime.outputs import (
    check_outputs,
    guard_plugin_output,
    list_outputs,
    prepare_output_directory,
    write_outputs,
)

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
TABLE_FILE = "compare.csv"
RUN_FILE = "run.json"


class RunKey(NamedTuple):
    """The names of a run's case and pipeline."""

    case: str
    pipeline: str


class RunStore:
    """Holds `compare.csv`, the report, and a result and input fingerprint in `runs/CASE/PIPELINE`.

    Raises:
        InputError: The table or the report would replace an input or another program's file.
    """

    def __init__(
        self,
        directory: Path,
        cases: Mapping[str, Case | SteadypriceError],
        pipelines: Mapping[str, Pipeline],
    ) -> None:
        for path in find_named_files([cases, pipelines]):
            record_input(path)
        prepare_output_directory(directory)
        check_outputs(directory, [TABLE_FILE], COMPARISON_TABLE)
        if get_registry().list_by_priority("reporter"):
            check_outputs(directory, [REPORT_FILE], REPORT)
        self._directory = directory
        self._report_path = directory / REPORT_FILE
        self._code_fingerprint = _compute_code_fingerprint()
        self._pipeline_fingerprints = {
            name: _compute_input_fingerprint(pipeline) for name, pipeline in pipelines.items()
        }
        self._case_fingerprints = {
            name: _compute_input_fingerprint(case)
            for name, case in cases.items()
            if isinstance(case, Case)
        }

    def read_run(self, key: RunKey) -> Run | None:
        """Return the stored run if it is complete, did not fail, and has the same fingerprint."""
        directory = self._get_run_directory(key)
        header_path = directory / RUN_FILE
        try:
            header = parse_header(header_path.read_bytes(), FORMAT_VERSION, header_path)
            if header["fingerprint"] != self._get_fingerprint(key):
                return None
            result = load_result(directory / RESULT_FILE)
            message = str(header["message"])
        except OSError, InputError, LookupError, TypeError, ValueError:
            return None
        run = Run(**key._asdict(), status=result.status, result=result, message=message)
        return None if run.has_failed else attrs.evolve(run, resumed=True)

    def check_writable(self, key: RunKey) -> None:
        """Raise `InputError` if `write_run` would replace a file that it may not."""
        check_outputs(self._get_run_directory(key), [RUN_FILE, RESULT_FILE], STORED_RUN)

    def write_run(self, run: Run) -> None:
        """Store a run's result, replacing any earlier one."""
        key = RunKey(run.case, run.pipeline)
        directory = self._get_run_directory(key)
        header_path = directory / RUN_FILE
        result_path = directory / RESULT_FILE
        if header_path.exists():  # Deleted first, so that it never describes another result.
            write_outputs({header_path: None, result_path: None}, STORED_RUN)
        if run.result is not None:
            ensure_writable_directory(directory)
            header = serialize_header(
                FORMAT_VERSION, {"fingerprint": self._get_fingerprint(key), "message": run.message}
            )
            contents = {result_path: serialize_result(run.result), header_path: header}
            write_outputs(contents, STORED_RUN)

    def write_table(self, runs: Sequence[Run]) -> None:
        """Replace `compare.csv`."""
        write_outputs({self._directory / TABLE_FILE: serialize_runs(runs)}, COMPARISON_TABLE)

    def remove_report(self) -> None:
        """Delete an earlier report, which a killed comparison would leave beside a newer table."""
        if self._report_path in list_outputs(self._directory, REPORT):
            write_outputs({self._report_path: None}, REPORT)

    def write_report(self, runs: Sequence[Run]) -> None:
        """Write the report with the first reporter that supports it. A failure is only logged."""
        try:
            for entry in get_registry().list_by_priority("reporter"):
                if isinstance(reporter := make_part("reporter", entry.name), Contrasting):
                    with guard_plugin_output(self._report_path, REPORT):
                        reporter.write_runs(runs, self._report_path)
                    return
        except Exception as error:
            logger.warning("The runs are saved, but no report: %s", error)

    def _get_fingerprint(self, key: RunKey) -> str:
        inputs = f"{self._case_fingerprints[key.case]} {self._pipeline_fingerprints[key.pipeline]}"
        return f"{inputs} {self._code_fingerprint}"

    def _get_run_directory(self, key: RunKey) -> Path:
        return self._directory.joinpath("runs", *map(_encode_file_name, key))


def _compute_input_fingerprint(record: Case | Pipeline) -> str:
    """Return the fingerprint of a case or pipeline, and of the classes of its components."""
    components: list[object]
    if isinstance(record, Case):
        components = [*record.units, *record.couplings]
    else:
        components = [*record.oracles, *record.stabilizers, *record.rules]
        components += [record.master, record.recovery, record.executor]
    classes = list(dict.fromkeys(map(type, components)))
    names = [f"{cls.__module__}.{cls.__qualname__}" for cls in classes]
    # The main script is excluded, because it changes whenever a run is added to it.
    modules = [sys.modules.get(cls.__module__) for cls in classes if cls.__module__ != "__main__"]
    sources = [getattr(module, "__file__", None) for module in modules]
    return compute_fingerprint([compute_fingerprint(record, include_labels=True), names, sources])


def _compute_code_fingerprint() -> str:
    """Return the fingerprint of the versions and source files of the core and all plugins."""
    entries = get_registry().entries
    versions = sorted({(entry.origin.package, entry.origin.version) for entry in entries})
    modules = (
        entry.target.partition(":")[0] if isinstance(entry.target, str) else entry.target.__module__
        for entry in entries
    )
    packages = sorted({module.partition(".")[0] for module in modules})
    return compute_fingerprint([versions, [list(_list_sources(name)) for name in packages]])


def _list_sources(package: str) -> Iterable[str]:
    try:
        spec = importlib.util.find_spec(package)
    except ValueError:  # The module was created at run time.
        return
    if spec is not None:
        yield spec.origin or ""
        for directory in spec.submodule_search_locations or ():
            yield from sorted(map(str, Path(directory).rglob("*.py")))


def _encode_file_name(name: str) -> str:
    """Return a safe file name for `name` that is unique even on a case-insensitive file system."""
    slug = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
    return slug if slug == name else f"{slug}.{digest[:8]}".lstrip(".")
