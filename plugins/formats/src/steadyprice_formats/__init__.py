"""Readers for the cases of UnitCommitment.jl, Egret, PyPSA, SMS++, SPTpy and RTS-GMLC."""

from typing import TYPE_CHECKING

from steadyprice import hookimpl

if TYPE_CHECKING:
    from steadyprice import Registrar


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Register the readers, and the unit kinds that they create."""
    registrar.add("reader", "ucjl", "steadyprice_formats.ucjl:UcjlReader", priority=24)
    registrar.add("reader", "egret", "steadyprice_formats.egret:EgretReader", priority=22)
    registrar.add("reader", "smspp", "steadyprice_formats.smspp:SmsppReader", priority=16)
    registrar.add("reader", "sptpy", "steadyprice_formats.sptpy:SptpyReader", priority=14)
    registrar.add("reader", "pypsa", "steadyprice_formats.pypsa:PypsaReader", priority=12)
    registrar.add("reader", "rts-gmlc", "steadyprice_formats.rts_gmlc:RtsGmlcReader", priority=10)
    registrar.add("unit", "service-thermal", "steadyprice_formats.units.service:ServiceUnit")
    registrar.add("unit", "flexiramp-thermal", "steadyprice_formats.units.flexiramp:FlexirampUnit")
