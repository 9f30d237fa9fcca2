"""The length-prefixed pickle messages between a process pool and its workers."""

import pickle
import warnings
from typing import IO, Any

from attrs import frozen

from steadyprice.protocols import Job, Query

_HEADER_BYTES = 8


@frozen(eq=False)
class Request:
    """A query for the job with `index`. `job` is None if the worker already has it."""

    index: int
    job: Job | None
    query: Query


@frozen
class WarningRecord:
    """A warning and its source location."""

    text: str
    category: type[Warning]
    filename: str
    line: int


@frozen(eq=False)
class Reply:
    """The return value or exception of a request or task, and the warnings that it issued."""

    outcome: Any
    warning_records: tuple[WarningRecord, ...] = ()

    def unwrap(self, warning_registry: dict[Any, Any]) -> Any:
        """Reissue the warnings, and return or raise the outcome.

        Args:
            warning_registry: The `warnings` module's record of the warnings already shown.
        """
        for record in self.warning_records:
            warnings.warn_explicit(
                record.text,
                record.category,
                record.filename,
                record.line,
                registry=warning_registry,
            )
        if isinstance(self.outcome, BaseException):
            raise self.outcome
        return self.outcome


def serialize(message: object) -> bytes:
    """Pickle `message`. Classes defined in a script or notebook are pickled by value."""
    import cloudpickle

    payload: bytes = cloudpickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return payload


def send_message(pipe: IO[bytes], payload: bytes) -> None:
    """Write one message."""
    pipe.write(len(payload).to_bytes(_HEADER_BYTES) + payload)
    pipe.flush()


def receive_message(pipe: IO[bytes]) -> bytes | None:
    """Read one message, or return None if the pipe is closed."""
    header = pipe.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        return None
    size = int.from_bytes(header)
    payload = pipe.read(size)
    return payload if len(payload) == size else None
