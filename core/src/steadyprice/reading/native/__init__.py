"""The native JSON format: the fields of the case model, with a format version."""

from attrs import frozen

from steadyprice.case import Case
from steadyprice.errors import InputError
from steadyprice.parsing.features import NETWORK_FIELD_FEATURES
from steadyprice.parsing.json_documents import format_value
from steadyprice.parsing.source import Source

FORMAT = "steadyprice-case"
FORMAT_VERSION = 1


@frozen
class NativeReader:
    """Reads steadyprice's native JSON, with units of every installed kind."""

    def recognizes(self, source: Source) -> bool:
        """Return whether the JSON object has the format's name or the keys of a case."""
        document = source.json or {}
        is_case = "balances" in document or ("horizon" in document and "prices" not in document)
        return is_case or document.get("format") == FORMAT

    def read(self, source: Source) -> Case:
        """Return the case."""
        from steadyprice.reading.native.serialization import structure_case

        root = source.root()
        if root.text("format", FORMAT) != FORMAT:
            root.fail("format", f'is {format_value(root.members["format"])}; expected "{FORMAT}"')
        check_format_version(root.integer("format_version"), FORMAT_VERSION)
        envelope = ("$schema", "format", "format_version")
        fields = {key: value for key, value in root.members.items() if key not in envelope}
        if isinstance(network := fields.get("network"), dict):
            fields["network"] = {
                key: records
                for key, records in network.items()
                if not (
                    records
                    and key in NETWORK_FIELD_FEATURES
                    and source.ignores(NETWORK_FIELD_FEATURES[key])
                )
            }
        return structure_case({"name": source.name, **fields}, source.path.parent)


def check_format_version(version: object, max_version: int) -> None:
    """Raise `InputError` unless `version` is an integer from 1 to `max_version`."""
    if type(version) is not int or version < 1:
        raise InputError(f"format_version is {format_value(version)}; expected {max_version}")
    if version > max_version:
        raise InputError(
            f"format_version is {version}, but this release reads only up to {max_version}; "
            "upgrade steadyprice"
        )
