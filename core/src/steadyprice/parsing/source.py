"""`Source`: an input path with cached content, shared by format detection and the reader."""

import copy
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from attrs import evolve

from steadyprice.case import Case
from steadyprice.errors import CaseWarning, InputError, find_closest, format_suggestion
from steadyprice.parsing.features import IGNORABLE_FEATURES, add_contingencies
from steadyprice.parsing.json_documents import Node, parse_json
from steadyprice.runtime.decoding import decode_text, read_file_bytes
from steadyprice.runtime.inputs import record_input

if TYPE_CHECKING:
    from steadyprice.parsing.sheets import Row
    from steadyprice.parsing.workbook import Workbook

_MAX_LISTED_LOCATIONS = 3


class Source:
    """An input file or directory, whose content is loaded once and shared by all readers.

    It also collects the unsupported features and the simplifications that a reader reports.

    Attributes:
        path: The file or directory.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        ignore: Iterable[str] = (),
        contingencies: Iterable[str] = (),
    ) -> None:
        self.path = Path(path)
        record_input(path)
        requested = [contingencies] if isinstance(contingencies, str) else contingencies
        self._contingencies = tuple(dict.fromkeys(requested))
        features = [ignore] if isinstance(ignore, str) else ignore
        names = [name for feature in features for name in feature.split(",") if name.strip()]
        self._ignored_features = dict.fromkeys(map(_normalize_feature_name, names))
        self._removed_features: set[str] = set()
        self._unsupported_features: dict[str, dict[str, None]] = {}
        self._simplifications: dict[str, dict[str, None]] = {}
        self._silent_simplifications: set[str] = set()

    @property
    def name(self) -> str:
        """The default name of the case: the last component of `path`, without its file suffixes."""
        name = os.fsencode(self.path.absolute().name).decode(errors="replace")
        return name if self.path.is_dir() else Path(name.removesuffix(".gz")).stem

    @cached_property
    def content(self) -> bytes:
        """The bytes of the file, decompressed if it is gzip. Empty for a directory."""
        return b"" if self.path.is_dir() else read_file_bytes(self.path)

    @cached_property
    def text(self) -> str:
        """The content, decoded from UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1."""
        return decode_text(self.content)

    @cached_property
    def json(self) -> dict[str, Any] | None:
        """The file's JSON object, or None if the file does not begin with `{`."""
        document: dict[str, Any] | None = None
        if re.match(rb"[^!-~]*\{", self.content):  # The first visible ASCII character.
            document = parse_json(self.content)
        return document

    @cached_property
    def separator(self) -> str:
        """The CSV delimiter: comma, semicolon, tab or `|`. Assign it to override detection."""
        from steadyprice.parsing.sheets import detect_separator

        return detect_separator(self.text)

    @cached_property
    def rows(self) -> list[Row]:
        """The non-blank rows of a CSV file."""
        from steadyprice.parsing.sheets import parse_rows

        return parse_rows(self.text, self.separator)

    def read_sheet(self, title: str) -> list[Row]:
        """Return the non-blank rows of the sheet `title` of an .xlsx workbook.

        Each cell holds its stored value as text, regardless of its number format.

        Raises:
            InputError: A cell holds an error value, or a formula without a stored result.
        """
        return self._workbook.read_raw_rows(title)

    @cached_property
    def _workbook(self) -> Workbook:
        from steadyprice.parsing.workbook import Workbook

        return Workbook(self.content)

    def numbers(self, cells: Sequence[str]) -> list[float | None]:
        """Parse numeric CSV cells in any common locale, such as `1.234,5` or `1 000`.

        The decimal mark is inferred from all `cells`. A non-numeric or ambiguous cell gives None.
        """
        from steadyprice.parsing.cells import CellError, NumberParser

        parser = NumberParser(cells, self.separator)

        def parse_cell(cell: str) -> float | None:
            try:
                return parser.parse_number(cell)
            except CellError:
                return None

        return list(map(parse_cell, cells))

    def root(self) -> Node:
        """Return the top-level JSON object as a `Node`, whose errors name their location."""
        if self.json is None:
            raise InputError("expected a JSON object, which begins with {")
        return Node(self.json, self.refuse)

    def ignores(self, feature: str) -> bool:
        """Return whether `--ignore` lists `feature`, and if so record it in `Case.ignored`.

        Call it only for a feature that the input has.
        """
        feature = _normalize_feature_name(feature)
        if feature in self._ignored_features:
            self._removed_features.add(feature)
        return feature in self._ignored_features

    def refuse(self, feature: str, where: str) -> None:
        """Report an unsupported feature. The reader continues as if it were absent.

        `read_with` then raises one error that lists all such features, except the ignored ones.

        Args:
            feature: Its name for `--ignore`, such as `fuel-limits`.
            where: Its location, such as `unit "G7"`.
        """
        if not self.ignores(feature):
            locations = self._unsupported_features.setdefault(_normalize_feature_name(feature), {})
            locations[where] = None

    def simplify(self, how: str, where: str = "", *, warn: bool = True) -> None:
        """Record that the case approximates the model of the source format.

        The case and its results list each simplification once, with its locations.

        Args:
            how: A description, such as `losses are left out`.
            where: The location, such as `line "L7"`. Empty if it applies to the whole case.
            warn: Whether to emit a `CaseWarning` too. Pass False if the effect is negligible.
        """
        locations = self._simplifications.setdefault(how, {})
        if where:
            locations[where] = None
        if not warn:
            self._silent_simplifications.add(how)

    def read_with(self, read: Callable[[Source], Case], reader: str | None = None) -> Case:
        """Return `read(self)`, with ignored features removed and requested contingencies added.

        Args:
            read: Builds the case, and reports through `refuse` and `simplify`.
            reader: The value for `Case.reader`.

        Raises:
            InputError: `read` failed, or reported an unsupported feature that is not ignored.
        """
        try:
            case = read(self)
        except InputError as error:
            # An unsupported feature may have caused the error, so report both.
            if self._unsupported_features:
                message = f"{error}\n--ignore cannot fix that. Also, {self._describe_unsupported()}"
                raise InputError(message, error.record, error.field) from error
            raise
        if self._unsupported_features:
            raise InputError(self._describe_unsupported())
        with warnings.catch_warnings(action="ignore", category=CaseWarning):  # Emitted already.
            for name, feature in IGNORABLE_FEATURES.items():
                if name in self._ignored_features and feature.is_present(case):
                    self._removed_features.add(name)
                    case = feature.remove_from(case)
            if self._removed_features:
                case = evolve(case, ignored=sorted({*case.ignored, *self._removed_features}))
        self._check_unused_ignores(case)
        if self._contingencies:
            case = add_contingencies(case, self._contingencies)
        simplifications = dict.fromkeys((*case.simplifications, *self._report_simplifications()))
        return _copy_with_metadata(case, simplifications=tuple(simplifications), reader=reader)

    def _report_simplifications(self) -> list[str]:
        """Emit the warnings for the simplifications, and return the description of each."""
        sentences = []
        for description, locations in self._simplifications.items():
            sentences.append(
                f"{_format_locations(locations, ', ')}: {description}" if locations else description
            )
            if description not in self._silent_simplifications:
                warnings.warn(f"simplified: {sentences[-1]}", CaseWarning, stacklevel=2)
        return sentences

    def _describe_unsupported(self) -> str:
        lines = ["the case has features that steadyprice does not model:"]
        lines += [
            f"  {feature}: {_format_locations(locations, '; ')}"
            for feature, locations in self._unsupported_features.items()
        ]
        for unused in self._get_unused_ignores():
            if find_closest(unused, self._unsupported_features):
                lines.append(
                    f'There is no "{unused}" to ignore. '
                    f"{format_suggestion(unused, self._unsupported_features)}"
                )
        flags = " ".join(f"--ignore {feature}" for feature in self._unsupported_features)
        return "\n".join([*lines, f"To continue without them, add {flags}"])

    def _get_unused_ignores(self) -> list[str]:
        return [name for name in self._ignored_features if name not in self._removed_features]

    def _check_unused_ignores(self, case: Case) -> None:
        """Warn of ignored features that the case lacks, and reject probable misspellings.

        An absent feature is no error, because one `--ignore` list may be used for many files.
        """
        always_accepted = {"network", "mismatch", *case.ignored}
        for feature in self._get_unused_ignores():
            if feature in always_accepted:
                continue
            present = [name for name, item in IGNORABLE_FEATURES.items() if item.is_present(case)]
            valid_names = {*always_accepted, *present}
            message = f'the case has no feature "{feature}" to ignore'
            if find_closest(feature, valid_names.difference(self._ignored_features), cutoff=0.75):
                raise InputError(f"{message}. {format_suggestion(feature, valid_names)}")
            choices = f"; it has {', '.join(present)}" if present else ""
            warnings.warn(message + choices, CaseWarning, stacklevel=2)


def _format_locations(locations: Collection[str], separator: str) -> str:
    """Join the first `_MAX_LISTED_LOCATIONS` locations, and append the count of the others."""
    listed = list(locations)[:_MAX_LISTED_LOCATIONS]
    if omitted_count := len(locations) - len(listed):
        listed.append(f"and {omitted_count:,} more")
    return separator.join(listed)


def _copy_with_metadata(case: Case, **metadata: object) -> Case:
    """Return a copy of `case` with the fields in `metadata` set. `evolve` would revalidate it."""
    case_copy = copy.copy(case)
    for name, value in metadata.items():
        object.__setattr__(case_copy, name, value)  # How attrs sets a field of a frozen class.
    return case_copy


def _normalize_feature_name(text: str) -> str:
    return re.sub(r"[\s_]+", "-", text.strip().casefold())
