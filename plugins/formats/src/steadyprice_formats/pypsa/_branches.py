"""Lines, transformers and links.

A link is a transfer between two buses if possible. Otherwise it is a converter: a unit whose
power is the link's `p`.
"""

import re

import numpy as np
from attrs import evolve

from steadyprice.case import Draw, Line, Link, Profile, RenewableUnit, ThermalUnit
from steadyprice_formats._profiles import exceeds_limit, to_profile
from steadyprice_formats._topology import BusIndex, Islands
from steadyprice_formats.pypsa._components import Asset, read_per_unit_limit
from steadyprice_formats.pypsa._units import COMMITMENT_KEYS, GeneratorReader, read_power_limits

EXTRA_PORT = re.compile(r"bus([2-9]|[1-9]\d+)")
_UNIDIRECTIONAL_KEYS = re.compile(r"committable|ramp_limit_.*|marginal_cost_quadratic")
"""Only a link whose `p` is never negative can have these."""


def is_converter(link: Asset) -> bool:
    """Return whether a link needs to be modelled as a unit, and can be."""
    if link.list_nondefault_keys(_UNIDIRECTIONAL_KEYS):
        return not exceeds_limit(0.0, read_power_limits(link)[0]).any()
    return bool(link.list_nondefault_keys(EXTRA_PORT)) or not is_transfer(link)


def is_transfer(link: Asset) -> bool:
    """Return whether a link joins two different buses with an efficiency that is never negative."""
    return link.text("bus0") != link.text("bus1") and bool(
        (link.read_series("efficiency") >= 0).all()
    )


def read_converter(
    link: Asset, buses: BusIndex, generators: GeneratorReader
) -> RenewableUnit | ThermalUnit:
    """Return a unit at `bus1`, which consumes `p` at `bus0` and its losses at `bus1`."""
    source_bus, target_bus = (buses.read_bus(link, key) for key in ("bus0", "bus1"))
    rates = [(source_bus, 1.0), (target_bus, to_profile(1.0 - link.read_series("efficiency")))]
    for key in link.list_nondefault_keys(EXTRA_PORT):
        port = key.removeprefix("bus")
        rates.append(
            (buses.read_bus(link, key), to_profile(-link.read_series(f"efficiency{port}")))
        )
    draws = [Draw(buses.get_series_name(bus), rate) for bus, rate in rates if rate != 0]
    return evolve(generators.read_unit(link, buses.read_unit_bus(link, "bus1")), draws=draws)


# PyPSA includes these attributes in the effective impedances.
_IMPEDANCE_KEYS = ("r", "g", "b", "num_parallel", "tap_ratio", "tap_side", "tap_position", "model")


def read_lines(assets: list[Asset], buses: BusIndex, carriers: dict[str, str]) -> list[Line]:
    """Return lines and transformers.

    A sub-network has the carrier of its first bus. Its flows depend on the reactances if that is
    AC, and on the resistances otherwise.
    """
    terminals = [buses.read_terminals(asset, "bus0", "bus1") for asset in assets]
    shifts = [
        asset.read_series("phase_shift") if asset.kind == "Transformer" else 0.0 for asset in assets
    ]
    islands = Islands(
        buses.names, [(*pair, shift) for pair, shift in zip(terminals, shifts, strict=True)]
    )
    lines = []
    for asset, (source_bus, target_bus), shift in zip(assets, terminals, shifts, strict=True):
        effective_shift = to_profile(shift) if islands.has_shifted_flows(source_bus) else 0.0
        impedance_key = "x" if carriers[islands.reference_bus[source_bus]] == "AC" else "r"
        lines.append(_read_line(asset, source_bus, target_bus, impedance_key, effective_shift))
    return lines


def _read_line(asset: Asset, source_bus: str, target_bus: str, key: str, shift: Profile) -> Line:
    """PyPSA's per-unit impedances are on a base of 1 MVA, so they give MW per radian."""
    asset.mark_read("x", *_IMPEDANCE_KEYS)
    asset.read_number(key)
    impedance = asset.read_number(f"{key}_pu_eff", optional=True)
    if impedance == 0:
        noun = "reactance" if key == "x" else "resistance"
        asset.fail(key, f"gives a zero {noun}; merge the two buses, or use a Link")
    if not np.isfinite(impedance):
        asset.fail(key, "has no value per unit; check s_nom, and v_nom of the buses")
    limit = to_profile(read_per_unit_limit(asset, "s_nom", "s_max_pu"))
    return Line(
        name=asset.name,
        source=source_bus,
        target=target_bus,
        susceptance=1 / impedance,
        limit=limit,
        phase_shift=shift,
    )


def read_links(assets: list[Asset], buses: BusIndex) -> list[Link]:
    """Return the transfer links.

    Any other link in `assets` is only validated, because it is refused or the network is ignored.
    """
    links = {asset: _read_link(asset, buses) for asset in assets}
    return [link for asset, link in links.items() if is_transfer(asset)]


def _read_link(asset: Asset, buses: BusIndex) -> Link:
    source_bus = buses.read_bus(asset, "bus0")
    target_bus = buses.read_bus(asset, "bus1")
    asset.mark_read(*COMMITMENT_KEYS, "p_init")
    min_flow, max_flow = read_power_limits(asset)
    return Link(
        name=asset.name,
        source=source_bus,
        target=target_bus,
        min_flow=to_profile(min_flow),
        max_flow=to_profile(max_flow),
        efficiency=to_profile(asset.read_series("efficiency")),
        cost=to_profile(asset.read_series("marginal_cost")),
    )
