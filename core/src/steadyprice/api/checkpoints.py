"""Checkpoints of a solve and of a rolling run, and the versioned header of every resume store."""

import io
import logging
import math
import time
import zipfile
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import orjson

from steadyprice.api.fingerprint import compute_fingerprint, matches_fingerprint
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.case.scaling.factors import get_original_case, get_scaling
from steadyprice.dual.cut_models.cuts import Cuts
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import WarmStart
from steadyprice.errors import InputError, SteadypriceError
from steadyprice.results.files import load_result, serialize_result
from steadyprice.results.result import Iteration, Result
from steadyprice.results.scaling import scale_result, unscale_result
from steadyprice.runtime.output_kinds import CHECKPOINT, STORED_RUN, OutputKind
from steadyprice.runtime.outputs import check_outputs, prepare_output_directory, write_outputs

logger = logging.getLogger(__name__)

SOLVE_FORMAT_VERSION = 2
ROLL_FORMAT_VERSION = 1
ROLL_HEADER_FILE = "roll.json"

MIN_SAVE_INTERVAL_SECONDS = 1.0

SAVE_INTERVAL_FACTOR = 20
"""The interval is at least this multiple of a save's duration, so saving takes at most 5%."""


def check_resume_option(checkpoint: object, *, resume: bool) -> None:
    """Raise `InputError` if `resume` is set without a `checkpoint`."""
    if resume and checkpoint is None:
        raise InputError("resuming needs a checkpoint")


def serialize_header(format_version: int, fields: dict[str, object]) -> bytes:
    """Return the JSON header of a resume store. Infinite numbers become null."""
    return orjson.dumps({"format_version": format_version, **fields})


def parse_header(content: bytes, max_version: int, path: Path) -> dict[str, Any]:
    """Return the fields of a header that was read from `path`.

    Raises:
        InputError: Its format version is above `max_version`.
        ValueError, LookupError, TypeError: `content` is not a header.
    """
    header: dict[str, Any] = orjson.loads(content)
    if header["format_version"] > max_version:
        raise InputError(
            f"{path} has format version {header['format_version']}, and this release reads up to "
            f"{max_version}; upgrade steadyprice"
        )
    return header


class _BestEffortWriter:
    """Writes files atomically. A failure does not stop the run, and only the first is logged."""

    def __init__(self, kind: OutputKind) -> None:
        self._kind = kind
        self._has_failed = False

    def write_files(self, contents: Mapping[Path, bytes | None]) -> None:
        try:
            write_outputs(contents, self._kind)
        except SteadypriceError as error:
            if not self._has_failed:
                logger.warning("The checkpoint is not up to date, but the run continues: %s", error)
            self._has_failed = True


class SolveCheckpoint:
    """The checkpoint file of a solve: a NumPy `.npz` archive without pickled objects.

    The file is in the user's units of measure, and a `WarmStart` in those of `problem.case`.
    """

    def __init__(self, path: Path, problem: DualProblem) -> None:
        check_outputs(path.parent, [path.name], CHECKPOINT)
        self._path = path
        self._problem = problem
        self._writer = _BestEffortWriter(CHECKPOINT)
        self._next_save_time = time.monotonic() + MIN_SAVE_INTERVAL_SECONDS
        self._original_case = get_original_case(problem.case)
        scaling = get_scaling(problem.case)
        self._cost_factor = scaling.money
        self._quantity_factors = scaling.get_factors(problem.case.series)
        self._price_factors = scaling.money / self._quantity_factors

    def save_if_due(self, state: WarmStart) -> None:
        """Save `state` if the save interval has elapsed."""
        if (start_time := time.monotonic()) >= self._next_save_time:
            self.save_state(state)
            interval = SAVE_INTERVAL_FACTOR * (time.monotonic() - start_time)
            self._next_save_time = start_time + max(MIN_SAVE_INTERVAL_SECONDS, interval)

    def save_state(self, state: WarmStart) -> None:
        """Replace the file with the prices, cuts and history of `state`."""
        case = self._problem.case
        fields: dict[str, object] = {
            "case": self._fingerprint,
            "history": [attrs.asdict(unscale_result(record, case)) for record in state.history],
            "best_bound": state.best_bound * self._cost_factor,
        }
        arrays: dict[str, np.ndarray] = {
            "header": np.frombuffer(serialize_header(SOLVE_FORMAT_VERSION, fields), np.uint8),
            "prices": state.prices * self._price_factors,
            "limits": state.flow_limit_keys,
        }
        if state.cuts is not None and len(state.cuts):
            arrays |= self._serialize_cuts(state.cuts)
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, **arrays)
        self._writer.write_files({self._path: archive.getvalue()})

    def read_state(self) -> WarmStart:
        """Return the saved prices, cuts and history."""
        logger.info("Resuming from %s", self._path)
        try:
            with np.load(io.BytesIO(self._path.read_bytes()), allow_pickle=False) as archive:
                return self._parse_state(dict(archive))
        except OSError as error:
            raise InputError(
                f"cannot read the checkpoint {self._path}: {error.strerror}"
            ) from error
        except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{self._path} is damaged, or is not a checkpoint; start again without resuming"
            ) from error

    def _parse_state(self, arrays: dict[str, np.ndarray]) -> WarmStart:
        case = self._problem.case
        header = parse_header(arrays["header"].tobytes(), SOLVE_FORMAT_VERSION, self._path)
        if not matches_fingerprint(header["case"], self._original_case):
            raise InputError(
                f"{self._path} is the checkpoint of another case. To start from another case's "
                "prices, use its result as a warm start"
            )
        best_bound = header.get("best_bound")
        return WarmStart(
            prices=arrays["prices"].reshape(case.demand.shape) / self._price_factors,
            cuts=self._parse_cuts(arrays) if "owners" in arrays else None,
            flow_limit_keys=arrays.get("limits", NO_LIMIT_KEYS).astype(np.intp),
            best_bound=-math.inf if best_bound is None else float(best_bound) / self._cost_factor,
            history=tuple(scale_result(Iteration(**fields), case) for fields in header["history"]),
        )

    def _serialize_cuts(self, cuts: Cuts) -> dict[str, np.ndarray]:
        """Store cuts by unit and with all ports, so that any pipeline can resume from them."""
        ports = self._problem.unit_ports
        cuts = self._problem.export_cuts(cuts)
        return {
            "owners": cuts.component_indices,
            "slopes": cuts.slopes * self._quantity_factors[ports[cuts.component_indices]],
            "costs": cuts.costs * self._cost_factor,
            "commitments": np.concatenate(cuts.origins).astype(np.int32),
            "commitment_ends": np.cumsum([len(commitment) for commitment in cuts.origins]),
        }

    def _parse_cuts(self, arrays: dict[str, np.ndarray]) -> Cuts:
        problem = self._problem
        unit_indices = arrays["owners"].astype(np.intp)
        series_indices = problem.unit_ports[unit_indices]
        slopes = arrays["slopes"] / self._quantity_factors[series_indices]
        costs = arrays["costs"] / self._cost_factor
        commitments = np.split(arrays["commitments"], arrays["commitment_ends"][:-1])
        cuts = Cuts(unit_indices, series_indices, slopes, costs, np.fromiter(commitments, object))
        return problem.import_cuts(cuts)

    @cached_property
    def _fingerprint(self) -> str:
        return compute_fingerprint(self._original_case)


class WindowCheckpointStore:
    """The checkpoint directory of a rolling run: a header, and a result for each finished window.

    Args:
        directory: Created if it does not exist.
        case: The full case, which must be unchanged for the run to resume.
        settings: The other values that must be unchanged. Their keys appear in error messages.
    """

    def __init__(self, directory: Path, case: Case, settings: dict[str, object]) -> None:
        self._directory = directory
        self._case = case
        self._settings = settings
        self._writer = _BestEffortWriter(STORED_RUN)

    def open_windows(self, *, resume: bool) -> Iterator[Result]:
        """Return a lazy iterator over the stored windows if `resume`, or else delete them."""
        prepare_output_directory(self._directory)
        deletions = self._list_deletions(1)
        check_outputs(self._directory, [path.name for path in deletions], STORED_RUN)
        header_path = self._directory / ROLL_HEADER_FILE
        if resume and header_path.exists():
            self._check_header(header_path)
            return self._read_windows()
        if resume:
            logger.warning("%s holds no windows yet, so the roll starts afresh", self._directory)
        fields = {"case": compute_fingerprint(self._case), **self._settings}
        header = serialize_header(ROLL_FORMAT_VERSION, fields)
        write_outputs(deletions | {header_path: header}, STORED_RUN)
        return iter(())

    def save_window(self, number: int, result: Result) -> None:
        """Store the result of window `number`, counted from 1, and delete any later windows."""
        path = self._get_window_path(number)
        deletions = self._list_deletions(number + 1) if path.exists() else {}
        self._writer.write_files({path: serialize_result(result), **deletions})

    def _read_windows(self) -> Iterator[Result]:
        for number in count(1):
            path = self._get_window_path(number)
            try:
                if path.exists():
                    yield load_result(path)
                    continue
            except InputError as error:
                logger.warning("The roll resumes from window %d, because %s", number, error)
            # Later windows started from a state that is about to be recomputed.
            if deletions := self._list_deletions(number):
                write_outputs(deletions, STORED_RUN)
            return

    def _check_header(self, path: Path) -> None:
        try:
            header = parse_header(path.read_bytes(), ROLL_FORMAT_VERSION, path)
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged; start again without resuming") from error
        # A key that the header lacks was added by a later release.
        changed = [key for key, value in self._settings.items() if header.get(key, value) != value]
        if not matches_fingerprint(header.get("case"), self._case):
            changed.insert(0, "case")
        if changed:
            raise InputError(
                f"{self._directory} holds a roll with another {changed[0]}. Resume it with its "
                "original settings, or start again without resuming"
            )

    def _get_window_path(self, number: int) -> Path:
        return self._directory / f"window-{number:05}.json"

    def _list_deletions(self, first_number: int) -> dict[Path, bytes | None]:
        """Return the argument of `write_outputs` that deletes all windows from `first_number`."""
        paths = self._directory.glob(f"window-{'[0-9]' * 5}.json")
        return {path: None for path in paths if path >= self._get_window_path(first_number)}
