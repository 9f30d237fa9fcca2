"""Discovering plugins by entry point, and the registry of their components by kind and name."""

import functools
import importlib
import re
import warnings
from collections.abc import Iterable
from importlib import metadata
from typing import Literal, NamedTuple

import pluggy

from steadyprice.annotations import get_literal_values
from steadyprice.errors import InputError, PluginError, format_suggestion, is_out_of_memory
from steadyprice.pipeline import hooks

GROUP = "steadyprice"


class EntryPoint(NamedTuple):
    """A plugin's name, its `module` or `module:attribute`, and its distribution."""

    name: str
    value: str
    package: str
    version: str

    def load_plugin(self) -> object:
        """Import the plugin."""
        return metadata.EntryPoint(self.name, self.value, GROUP).load()


def list_entry_points() -> list[EntryPoint]:
    """Return the installed plugins. Of same-named distributions, the first on the path counts."""
    # One distribution may declare many plugins, and parses its metadata on every access.
    read_cached = functools.cache(_read_name_and_version)
    return [
        EntryPoint(entry_point.name, entry_point.value, *read_cached(entry_point.dist))
        for entry_point in metadata.entry_points(group=GROUP)
    ]


def _read_name_and_version(distribution: metadata.Distribution | None) -> tuple[str, str]:
    if distribution is None:
        return "unknown package", ""
    fields = distribution.metadata
    return fields["Name"], fields["Version"]


type Kind = Literal[
    "oracle",
    "stabilizer",
    "master",
    "recovery",
    "rule",
    "executor",
    "reader",
    "example",
    "unit",
    "coupling",
    "reporter",
    "stochastic",
]

REQUIRED_MEMBERS: dict[Kind, tuple[str, ...]] = {
    "oracle": ("vectorized", "accepts", "prepare"),
    "stabilizer": ("penalty",),
    "master": ("start",),
    "recovery": ("recover",),
    "rule": ("compute_prices",),
    "executor": ("start",),
    "reader": ("recognizes", "read"),
    "example": ("build",),
    "unit": ("ports", "formulate", "validate"),
    "coupling": ("formulate", "audit", "validate"),
    "reporter": ("write",),
    "stochastic": ("build_case", "compute_value"),
}

_NAMES_BY_ACRONYM = {("rule", "lmp"): "fixed-commitment", ("rule", "chp"): "convex-hull"}
"""For suggestions, where the name with the nearest spelling means something else."""

FIRST_PARTY: dict[str, dict[Kind, tuple[str, ...]]] = {
    "steadyprice-dp": {"oracle": ("dp",)},
    "steadyprice-valley": {"oracle": ("valley",)},
    "steadyprice-scip": {"oracle": ("scip",)},
    "steadyprice-tv": {"stabilizer": ("tv", "max-jump", "squared-jump", "reference")},
    "steadyprice-second-order": {"stabilizer": ("curvature", "squared-curvature", "max-curvature")},
    "steadyprice-level": {"master": ("level",)},
    "steadyprice-classic": {"master": ("boxstep", "doubly-stabilized", "subgradient")},
    "steadyprice-auglag": {"recovery": ("augmented-lagrangian", "primal-proximal")},
    "steadyprice-rules": {
        "rule": (
            "convex-hull",
            "fixed-commitment",
            "lp-relaxation",
            "restricted-relaxation",
            "dispatched-hull",
            "fast-start",
            "aelmp",
            "average-incremental-cost",
            "min-make-whole",
            "join",
            "zero-make-whole",
            "given",
        ),
    },
    "steadyprice-formats": {
        "reader": ("ucjl", "egret", "pypsa", "smspp", "sptpy", "rts-gmlc"),
        "unit": ("service-thermal", "flexiramp-thermal"),
    },
    "steadyprice-report": {"reporter": ("html",)},
    "steadyprice-stochastic": {"stochastic": ("two-stage",)},
    "steadyprice-dask": {"executor": ("dask",)},
}
"""The components of each first-party distribution, to name the one that is not installed."""


class Origin(NamedTuple):
    """The entry point that registered a component."""

    plugin: str
    package: str
    version: str

    def __str__(self) -> str:
        return f'plugin "{self.plugin}" ({self.package} {self.version})'

    @property
    def is_first_party(self) -> bool:
        """Whether the plugin is one of steadyprice's own."""
        return _normalize_package_name(self.package) in ("steadyprice", *FIRST_PARTY)

    def matches_package(self, package: str) -> bool:
        """Return whether `package/name` refers to this plugin, bundled or installed separately."""
        aliases = ("steadyprice", f"steadyprice-{self.plugin}") if self.is_first_party else ()
        return _normalize_package_name(package) in (_normalize_package_name(self.package), *aliases)


def _normalize_package_name(package: str) -> str:
    return re.sub(r"[-_.]+", "-", package).casefold()


class RegistryEntry(NamedTuple):
    """A registered component."""

    kind: Kind
    name: str
    target: type | str
    priority: int | None
    origin: Origin

    def __str__(self) -> str:
        return f'{self.kind} "{self.name}" of {self.origin}'

    def describe_shadowing(self) -> str:
        """Return the warning for a component that shadows a first-party one."""
        return (
            f"the {self} hides steadyprice's own. To choose, write "
            f"{self.origin.package}/{self.name} or steadyprice/{self.name}"
        )

    def load_class(self) -> type:
        """Return the component's class, importing it on first use."""
        part = self.target
        if isinstance(part, str):
            module, _, attribute = part.partition(":")
            try:
                part = getattr(importlib.import_module(module), attribute)
            except Exception as error:
                _reraise_if_out_of_memory(error)
                raise PluginError(f"{self} failed to import: {error!r}") from error
        if not isinstance(part, type):
            raise PluginError(f"{self} is {part!r}; expected a class")
        check_required_members(self.kind, part, str(self))
        return part


def _reraise_if_out_of_memory(error: Exception) -> None:
    if is_out_of_memory(error):
        raise MemoryError from error


def check_required_members(kind: Kind, part: object, label: str) -> None:
    """Raise `PluginError` if the class or instance `part` lacks a member that `kind` requires."""
    if kind == "stabilizer" and hasattr(part, "penalties_for"):
        return
    if missing := [name for name in REQUIRED_MEMBERS[kind] if not hasattr(part, name)]:
        raise PluginError(f"{label} lacks {', '.join(missing)}, which every {kind} must have")


class Registrar:
    """Collects the components of one plugin."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._entries: list[RegistryEntry] = []

    def add(self, kind: Kind, name: str, part: type | str, *, priority: int | None = None) -> None:
        """Register a part.

        Args:
            kind: Which protocol the part follows.
            name: What users call it.
            part: Its class, or `"module:Class"` to import it only when it is used.
            priority: Readers, and oracles that users do not name, are tried from the highest
                priority down. An oracle with none is used only when named. The stabilizer, recovery
                and reporter of highest priority are used where a command needs one and names none.
        """
        if kind not in REQUIRED_MEMBERS:
            raise PluginError(
                f'there is no kind of part "{kind}". '
                f"{format_suggestion(kind, get_literal_values(Kind))}"
            )
        self._entries.append(RegistryEntry(kind, name, part, priority, self._origin))


class _PluginManager(pluggy.PluginManager):
    def parse_hookimpl_opts(self, plugin: object, name: str) -> pluggy.HookimplOpts | None:
        """Skip dunder attributes, which are most of a plugin module's and slow to inspect."""
        return None if name.startswith("__") else super().parse_hookimpl_opts(plugin, name)


class Registry:
    """All components of the given plugins. A plugin that fails to load does not affect the others.

    Attributes:
        entries: Every registered component.
        failures: The error message of each plugin that failed to load.
        hook: Calls a hook in every plugin.
    """

    def __init__(self, plugins: Iterable[EntryPoint]) -> None:
        self._manager = _PluginManager("steadyprice")
        self._manager.add_hookspecs(hooks)
        self.hook = self._manager.hook
        self.entries: list[RegistryEntry] = []
        self.failures: dict[Origin, str] = {}
        self._reported_shadowing: set[tuple[Kind, str]] = set()
        for entry_point in plugins:
            origin = Origin(entry_point.name, entry_point.package, entry_point.version)
            try:
                self.entries += self._register_plugin(entry_point.load_plugin(), origin)
            except Exception as error:
                _reraise_if_out_of_memory(error)
                self.failures[origin] = f"{type(error).__name__}: {error}"

    def find_entry(self, kind: Kind, name: str, *, warn: bool = True) -> RegistryEntry:
        """Return the component called `name` or `package/name`; raise if there is not exactly one.

        A third-party component shadows a first-party one of the same name, with one warning, so
        that a new release cannot break that plugin.
        """
        matches = self.find_matches(kind, name)
        if not matches:
            raise self._build_lookup_error(kind, name)
        preferred = _prefer_third_party(matches)
        if len(preferred) > 1:
            origins = " and ".join(str(entry.origin) for entry in preferred)
            choices = " or ".join(map(self.get_shortest_name, preferred))
            raise PluginError(
                f'{origins} both claim the {kind} "{name}"; write {choices}, or uninstall one'
            )
        if warn and len(matches) > 1 and (kind, name) not in self._reported_shadowing:
            self._reported_shadowing.add((kind, name))
            warnings.warn(preferred[0].describe_shadowing(), stacklevel=2)
        return preferred[0]

    def find_matches(self, kind: Kind, name: str) -> list[RegistryEntry]:
        """Return every component that `name` or `package/name` could refer to."""
        package, _, short_name = name.partition("/")
        entries = [entry for entry in self.entries if entry.kind == kind]
        return [entry for entry in entries if entry.name == name] or [
            entry
            for entry in entries
            if entry.name == short_name and entry.origin.matches_package(package)
        ]

    def get_shortest_name(self, entry: RegistryEntry) -> str:
        """Return the shortest name that resolves to `entry`."""
        if _prefer_third_party(self.find_matches(entry.kind, entry.name)) == [entry]:
            return entry.name
        origin = entry.origin
        return f"{'steadyprice' if origin.is_first_party else origin.package}/{entry.name}"

    def list_by_priority(self, kind: Kind) -> list[RegistryEntry]:
        """Return the components of `kind` that have a priority, highest first."""
        entries = [
            entry for entry in self.entries if entry.kind == kind and entry.priority is not None
        ]
        return sorted(entries, key=lambda entry: (-(entry.priority or 0), entry.name))

    def get_default_name(self, kind: Kind) -> str:
        """Return the name of the default component of `kind`: the one of highest priority."""
        for entry in self.list_by_priority(kind):
            return self.get_shortest_name(entry)
        packages = [
            package for package, names_by_kind in FIRST_PARTY.items() if kind in names_by_kind
        ]
        raise InputError(f"no {kind} is named, and the default one is not installed: {packages[0]}")

    def get_entry_for(self, kind: Kind, part: object) -> RegistryEntry | None:
        """Return the entry whose class is exactly that of `part`, if it is registered."""
        part_class = type(part)
        for entry in self.entries:
            has_class_name = isinstance(entry.target, str) and entry.target.endswith(
                f":{part_class.__name__}"
            )
            if entry.kind == kind and (
                entry.target is part_class or (has_class_name and entry.load_class() is part_class)
            ):
                return entry
        return None

    def _register_plugin(self, plugin: object, origin: Origin) -> list[RegistryEntry]:
        if self._manager.is_registered(plugin):
            return []
        self._manager.register(plugin, f"{origin.package}:{origin.plugin}")
        registrar = Registrar(origin)
        for implementation in self.hook.steadyprice_register.get_hookimpls():
            if implementation.plugin is plugin:
                implementation.function(registrar)
        return registrar._entries

    def _build_lookup_error(self, kind: Kind, name: str) -> InputError | PluginError:
        load_failures = "".join(
            f" The {origin} failed to load: {reason}" for origin, reason in self.failures.items()
        )
        for package, names_by_kind in FIRST_PARTY.items():
            if name.removeprefix("steadyprice/") in names_by_kind.get(kind, ()):
                for origin, reason in self.failures.items():
                    if package == f"steadyprice-{origin.plugin}":
                        return PluginError(f'{kind} "{name}": {origin} failed to load: {reason}')
                return InputError(f'the {kind} "{name}" is not installed; it comes with {package}')
        names = [entry.name for entry in self.entries if entry.kind == kind]
        hint = format_suggestion(_NAMES_BY_ACRONYM.get((kind, name.casefold()), name), names)
        return InputError(f'there is no {kind} named "{name}". {hint}{load_failures}')


def _prefer_third_party(matches: list[RegistryEntry]) -> list[RegistryEntry]:
    return [entry for entry in matches if not entry.origin.is_first_party] or matches


@functools.cache
def get_registry() -> Registry:
    """Return the registry of the entry-point group `steadyprice`."""
    return Registry(list_entry_points())
