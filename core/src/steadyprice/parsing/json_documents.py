"""Strict JSON parsing, and typed access to the document with errors that name the location."""

import contextlib
import json
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn, TypeGuard

import orjson

from steadyprice.case import Profile
from steadyprice.errors import CaseWarning, InputError, find_closest
from steadyprice.runtime.decoding import decode_text
from steadyprice.runtime.limits import MAX_MAGNITUDE, MAX_NESTING

_NUMBER_TYPES = (float, int)
_REQUIRED: Any = ...
_BRACES_TO_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NON_STRUCTURAL_BYTES = bytes(set(range(256)) - set(b'[]{}"'))
_NESTING_MESSAGE = f"lists and objects are nested more than {MAX_NESTING} deep, which is the limit"


class _DuplicateKeyObject(dict[str, Any]):
    """A JSON object in which `duplicate_key` occurred more than once."""

    duplicate_key: str


def parse_json(content: bytes) -> Any:
    """Parse JSON, rejecting duplicate keys and nesting deeper than `MAX_NESTING`.

    NaN and Infinity are accepted here, so that validation can name the field that holds one.
    """
    try:
        document = orjson.loads(content)
        # orjson silently keeps the last of two equal keys. The colon count detects that.
        colon_count = orjson.dumps(document).count(b":")
        is_lossless = colon_count == content.count(b":") and b"\\u003" not in content
    except orjson.JSONDecodeError, orjson.JSONEncodeError:
        is_lossless = False
    if not is_lossless:
        return _parse_with_diagnostics(decode_text(content))
    _check_nesting(content)
    return document


def parse_infinity(value: object) -> float | None:
    """Return ±inf if `value` is or spells an infinity (`inf`, `-Infinity`, `∞`), else None."""
    match = re.fullmatch(r"([+−-]?)(inf|infinity|infinite|unlimited|∞)", str(value), re.IGNORECASE)
    if match is None:
        return None
    return math.inf if match[1] in ("", "+") else -math.inf


def _parse_with_diagnostics(text: str) -> Any:
    """Parse with the standard library, which is slower than orjson but locates errors."""
    duplicate_key_objects: list[_DuplicateKeyObject] = []

    def make_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            members = _DuplicateKeyObject(members)
            members.duplicate_key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            duplicate_key_objects.append(members)
        return members

    try:
        decoder = json.JSONDecoder(object_pairs_hook=make_object)
        document, end = decoder.raw_decode(text, len(text) - len(text.lstrip()))
        _check_trailing_text(text, end)
        _check_nesting(text[:end].encode())
        if re.search(r"\\u[dD]", text):
            json.dumps(document, ensure_ascii=False).encode()
    except RecursionError:
        raise InputError(_NESTING_MESSAGE) from None
    except json.JSONDecodeError as error:
        raise InputError(_describe_syntax_error(error)) from error
    except UnicodeEncodeError as error:
        raise InputError("the JSON has a \\u escape that is an unpaired surrogate") from error
    except ValueError as error:
        raise InputError("the JSON holds a number with thousands of digits") from error
    if duplicate_key_objects:
        key, path = next(_find_duplicate_keys(document, ()))
        location = f" in {'.'.join(path)}" if path else ""
        raise InputError(f'duplicate name: "{key}" is used more than once{location}', key, "name")
    return document


def _check_trailing_text(text: str, end: int) -> None:
    """Reject text after index `end`, except one extra `}`, which some published cases have."""
    trailing_text = text[end:].lstrip()
    if trailing_text.rstrip() == "}":
        warnings.warn("the JSON ends with one } too many", CaseWarning, stacklevel=2)
    elif trailing_text:
        raise json.JSONDecodeError("Text after the end", text, len(text) - len(trailing_text))


def _check_nesting(content: bytes) -> None:
    """Check the nesting depth of valid JSON, by deleting innermost bracket pairs repeatedly."""
    unescaped = re.sub(rb"\\.", b"", content) if b"\\" in content else content
    skeleton = unescaped.translate(_BRACES_TO_BRACKETS, _NON_STRUCTURAL_BYTES)
    brackets = re.sub(rb'"[^"]*"', b"", skeleton.replace(b'""', b""))
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
    if brackets:
        raise InputError(_NESTING_MESSAGE)


def _describe_syntax_error(error: json.JSONDecodeError) -> str:
    location = f"line {error.lineno}, column {error.colno}"
    if error.pos >= len(error.doc.rstrip()):
        return f"the JSON ends unexpectedly at {location}; is the file complete?"
    excerpt = error.doc[error.pos : error.pos + 20].splitlines()[0]
    return f"not valid JSON at {location}, near {excerpt!r}: {error.msg.removesuffix(' at')}"


def _find_duplicate_keys(
    value: object, path: tuple[str, ...]
) -> Iterator[tuple[str, tuple[str, ...]]]:
    if isinstance(value, _DuplicateKeyObject):
        yield value.duplicate_key, path
    if isinstance(value, dict | list):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value, start=1):
            yield from _find_duplicate_keys(member, (*path, str(key)))


class Node:
    """A JSON object with typed getters, which tracks its location and the keys that were read.

    A getter returns its `default` if the key is absent or `null`. Without a default, the key is
    required. An invalid value raises an `InputError` that names the location.

    Attributes:
        members: The raw object, for values that no getter supports. Pass their keys to `skip`.
        name: The name of the record that is or contains this object, as set by `named`.
    """

    __slots__ = ("_children", "_consumed_keys", "_noun", "_path", "_refuse", "members", "name")

    def __init__(
        self,
        members: dict[str, Any],
        refuse: Callable[[str, str], None],
        noun: str = "",
        name: str = "",
        path: str = "",
    ) -> None:
        self.members = members
        self.name = name
        self._refuse = refuse
        self._noun = noun
        self._path = path
        self._consumed_keys: set[str] = set()
        self._children: list[Node] = []

    def __contains__(self, key: str) -> bool:
        return self.members.get(key) is not None

    @property
    def where(self) -> str:
        """The location for messages, such as `unit "G7"`."""
        record = f'{self._noun} "{self.name}"' if self._noun else ""
        return ": ".join(filter(None, (record, self._path.removesuffix(".")))) or "the case"

    def fail(self, key: str, problem: str) -> NoReturn:
        """Raise the error `unit "G7": <key> <problem>`."""
        field = self._path + key
        if self._noun:
            raise InputError(f'{self._noun} "{self.name}": {field} {problem}', self.name, field)
        raise InputError(f"{field} {problem}", field=field)

    def refuse(self, feature: str, detail: str = "") -> None:
        """Report an unsupported feature at this location. See `Source.refuse`."""
        self._refuse(feature, f"{self.where}: {detail}" if detail else self.where)

    def number[Default](self, key: str, default: Default = _REQUIRED) -> Default | float:
        """Return a finite number."""
        self._consumed_keys.add(key)
        value: Any = self.members.get(key)
        if type(value) in _NUMBER_TYPES and abs(value) <= MAX_MAGNITUDE:
            return float(value)
        return self._get_default_or_fail(key, default, "a finite number")

    def limit[Default](
        self, key: str, periods: int = 0, default: Default = _REQUIRED
    ) -> Default | Any:
        """Return a number that may be infinite. If `periods` is positive, accept a profile too."""
        value = self.members.get(key)
        is_list = periods > 0 and isinstance(value, list)
        values: Any = value if is_list else [value]
        infinities = [None if _is_number(entry) else parse_infinity(entry) for entry in values]
        if not any(infinities):
            return self.profile(key, periods, default) if periods else self.number(key, default)
        self.skip(key)
        finite_values = [
            0.0 if infinity else entry for infinity, entry in zip(infinities, values, strict=True)
        ]
        finite_node = Node({key: finite_values}, self._refuse, self._noun, self.name, self._path)
        numbers: Any = finite_node.profile(key, periods if is_list else 1)
        limits = tuple(
            infinity or entry for infinity, entry in zip(infinities, numbers, strict=True)
        )
        return limits if is_list else limits[0]

    def integer[Default](self, key: str, default: Default = _REQUIRED) -> Default | int:
        """Return an integer."""
        value = self._consume_key(key)
        if _is_number(value) and value == int(value):
            return int(value)
        return self._get_default_or_fail(key, default, "a whole number")

    def flag[Default](self, key: str, default: Default = _REQUIRED) -> Default | bool:
        """Return a boolean, written as `true`, `false`, 1 or 0."""
        value = self._consume_key(key)
        if value in (0, 1):
            return bool(value)
        return self._get_default_or_fail(key, default, "true or false, or 1 or 0")

    def text[Default](self, key: str, default: Default = _REQUIRED) -> Default | str:
        """Return a string."""
        value = self._consume_key(key)
        return value if isinstance(value, str) else self._get_default_or_fail(key, default, "text")

    def numbers[Default](
        self, key: str, default: Default = _REQUIRED
    ) -> Default | tuple[float, ...]:
        """Return a list of finite numbers."""
        values = self._consume_key(key)
        if not isinstance(values, list):
            return self._get_default_or_fail(key, default, "a list of numbers")
        for position, value in enumerate(values, start=1):
            if not _is_number(value):
                self.fail(
                    key, f"is {format_value(value)} in entry {position}; expected a finite number"
                )
        return tuple(map(float, values))

    def profile[Default](
        self, key: str, periods: int, default: Default = _REQUIRED
    ) -> Default | Profile:
        """Return a scalar, or a tuple of `periods` numbers."""
        if not isinstance(self.members.get(key), list):
            return self.number(key, default)
        values: tuple[float, ...] = self.numbers(key)
        if len(values) != periods:
            self.fail(key, f"has {len(values)} values; expected one for each of {periods} periods")
        return values

    def child(self, key: str, *, optional: bool = False) -> Node:
        """Return a nested object. If it is absent and `optional` is true, return an empty one."""
        value = self._consume_key(key)
        if value is None and not optional:
            self._fail_missing(key)
        return self._create_child(key, {} if value is None else value)

    def children(self, key: str, *, optional: bool = False) -> list[Node]:
        """Return a list of objects."""
        values = self._consume_key(key)
        if not isinstance(values, list):
            values = self._get_default_or_fail(
                key, [] if optional else _REQUIRED, "a list of objects"
            )
        return [
            self._create_child(f"{key}[{position}]", value)
            for position, value in enumerate(values, start=1)
        ]

    def pairs(self, key: str, first: str, second: str) -> list[tuple[float, float]]:
        """Return the numbers under the keys `first` and `second` of each object in a list."""
        values = self._consume_key(key)
        pairs = []
        # Fast path: most objects of a large case are such pairs, so valid ones get no `Node`.
        for entry in values if type(values) is list else ():
            if type(entry) is dict and len(entry) == 2:
                first_value = entry.get(first)
                second_value = entry.get(second)
                if _is_number(first_value) and _is_number(second_value):
                    pairs.append((float(first_value), float(second_value)))
        if pairs and len(pairs) == len(values):
            return pairs
        return [(node.number(first), node.number(second)) for node in self.children(key)]

    def named(self, key: str, noun: str, *, optional: bool = False) -> list[Node]:
        """Return the values of a name-to-record object. Their errors begin `<noun> "<name>"`."""
        container = self.child(key, optional=optional)
        records = [container.child(name) for name in container.members]
        for name, record in zip(container.members, records, strict=True):
            record._noun = noun
            record.name = name
            record._path = ""
        return records

    def skip(self, *keys: str) -> None:
        """Mark `keys` as read, for irrelevant data such as comments and coordinates."""
        self._consumed_keys.update(keys)

    def finish(self) -> None:
        """Report each unread key, here and in all descendants, as the feature `unknown-keys`.

        Each descendant must have been retrieved only once.
        """
        if not self._consumed_keys.issuperset(self.members):
            for key in (key for key in self.members if key not in self._consumed_keys):
                closest_key = _find_closest_key(key, self._consumed_keys)
                hint = f' (did you mean "{closest_key}"?)' if closest_key else ""
                self._refuse("unknown-keys", f'"{key}" in {self.where}{hint}')
        for child in self._children:
            child.finish()

    def _consume_key(self, key: str) -> Any:
        self._consumed_keys.add(key)
        return self.members.get(key)

    def _create_child(self, key: str, value: object) -> Node:
        if not isinstance(value, dict):
            self.fail(key, f"is {format_value(value)}; expected an object")
        child = Node(value, self._refuse, self._noun, self.name, f"{self._path}{key}.")
        self._children.append(child)
        return child

    def _get_default_or_fail[Default](self, key: str, default: Default, expected: str) -> Default:
        if key not in self.members and default is _REQUIRED:
            self._fail_missing(key)
        if key in self or default is _REQUIRED:
            self.fail(key, f"is {format_value(self.members[key])}; expected {expected}")
        return default

    def _fail_missing(self, key: str) -> NoReturn:
        closest_key = _find_closest_key(key, self.members.keys() - self._consumed_keys, cutoff=0.85)
        self.fail(
            key,
            "is missing" + (f'. Is "{closest_key}" a misspelling of it?' if closest_key else ""),
        )


@contextlib.contextmanager
def field_names(own: Mapping[str, str]) -> Iterator[None]:
    """Translate field names in the errors and warnings of a block to those of an input format.

    Args:
        own: Maps the case model's field names to the format's, as in `{"min_output": "p_min"}`.
    """
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except InputError as error:
        field = error.field and replace_field_names(error.field, own)
        raise InputError(replace_field_names(str(error), own), error.record, field) from error
    for warning in caught:
        warnings.warn(
            replace_field_names(str(warning.message), own), warning.category, stacklevel=3
        )


def replace_field_names(text: str, name_map: Mapping[str, str]) -> str:
    """Replace each word of `text` that is a key of `name_map`, except inside double quotes."""
    return re.sub(r'"[^"]*"|\w+', lambda match: name_map.get(match[0], match[0]), text)


def format_value(value: object) -> str:
    """Return `value` as JSON for a message, truncated to 40 characters."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 40 else f"{text[:37]}..."


def _is_number(value: Any) -> TypeGuard[float]:
    return type(value) in _NUMBER_TYPES and abs(value) <= MAX_MAGNITUDE


def _find_closest_key(key: str, valid_keys: set[str], cutoff: float = 0.7) -> str | None:
    by_casefolded = {valid_key.casefold(): valid_key for valid_key in sorted(valid_keys)}
    closest_key = find_closest(key.casefold(), by_casefolded, cutoff)
    return by_casefolded[closest_key] if closest_key else None
