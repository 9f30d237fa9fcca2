"""A faulty plugin is named, and stops only the pipelines that use it."""

import sys
import textwrap
from types import SimpleNamespace

import pytest

from steadyprice import InputError, Pipeline, PluginError, read_case, solve, write_case
from steadyprice.case import Balance, Case, Horizon, RenewableUnit
from steadyprice.cli import run
from steadyprice.pipeline.registry import FIRST_PARTY, Registry, get_registry
from steadyprice.protocols import Recovered
from steadyprice.testing.reference import ReferenceOracle

PLUGIN = """
import numpy as np
from attrs import evolve
from steadyprice import hookimpl
from steadyprice.oracles.convex import ClosedForm

{source}

@hookimpl
def steadyprice_register(registrar):
    registrar.add({registration})
"""
ORACLE = """
class Faulty:
    vectorized = True
    accepts = ClosedForm().accepts

    def prepare(self, units, horizon):
        self.inner = ClosedForm().prepare(units, horizon)
        return self

    def answer(self, query):
        answers = self.inner.answer(query)
        return {answer}
"""
STABILIZER = """
class Faulty:
    def penalty(self, demand, horizon):
        return self

    def value(self, prices):
        return {value}

    def subgradient(self, prices):
        return {subgradient}
"""


@pytest.fixture
def install_plugin(tmp_path, monkeypatch):
    """`install_plugin(name, registration, source)` puts `<name>-plugin` on the path."""
    monkeypatch.syspath_prepend(tmp_path)
    names = []

    def add_plugin(name, registration, source=""):
        names.append(name)
        source = textwrap.dedent(source)
        (tmp_path / f"{name}.py").write_text(
            PLUGIN.format(source=source, registration=registration)
        )
        metadata_directory = tmp_path / f"{name}_plugin-1.2.dist-info"
        metadata_directory.mkdir()
        (metadata_directory / "METADATA").write_text(f"Name: {name}-plugin\nVersion: 1.2\n")
        (metadata_directory / "entry_points.txt").write_text(f"[steadyprice]\n{name} = {name}\n")
        get_registry.cache_clear()

    yield add_plugin
    get_registry.cache_clear()
    for name in names:
        sys.modules.pop(name, None)


def solve_synthetic(**parts):
    return solve(read_case("example:synthetic"), Pipeline(**parts))


def test_plugin_import_failure_affects_only_its_users(install_plugin, capsys):
    install_plugin("acme", "'stabilizer', 'calm', Calm", "import a_missing_library")
    assert solve_synthetic().status == "converged"
    with pytest.raises(InputError, match=r'"acme" \(acme-plugin 1.2\) failed .*a_missing_library'):
        Pipeline(stabilizers=["calm"])
    run(["plugins"])
    assert "a_missing_library" in "".join(capsys.readouterr())


def test_part_import_failure_is_skipped_unless_named(install_plugin):
    install_plugin("acme", "'oracle', 'fast', 'a_missing_library:Fast', priority=99")
    assert solve_synthetic().status == "converged"
    with pytest.raises(PluginError, match=r'oracle "fast" of plugin "acme" .* failed to import'):
        Pipeline(oracles=["fast"])


def test_name_conflict_names_both_plugins(install_plugin):
    for name in ("acme", "apex"):
        install_plugin(name, "'oracle', 'fast', ClosedForm")
    with pytest.raises(PluginError, match='both claim the oracle "fast"') as error:
        Pipeline(oracles=["fast"])
    assert "acme-plugin" in str(error.value)
    assert "apex-plugin" in str(error.value)
    assert solve_synthetic().status == "converged"


def test_missing_method_names_the_part(install_plugin):
    install_plugin("acme", "'master', 'idle', Idle", "class Idle: pass")
    with pytest.raises(PluginError, match=r'master "idle" of plugin "acme" .* lacks start'):
        Pipeline(master="idle")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("evolve(answers, outputs=answers.outputs[:, 0])", r"\(18, 14\); expected \(18, 1, 14\)"),
        ("evolve(answers, costs=answers.costs * np.nan)", 'NaN .* costs for unit "base-1"'),
        ("evolve(answers, bounds=answers.bounds * np.nan)", "NaN .* bounds"),
        ("evolve(answers, bounds=answers.bounds + 1e6)", "above the value"),
        ("evolve(answers, commitments=[])", "0 commitments"),
        ("None", "expected Answers"),
        ("1 / 0", "ZeroDivisionError"),
    ],
)
def test_invalid_oracle_output_names_the_plugin(install_plugin, answer, message):
    install_plugin("acme", "'oracle', 'faulty', Faulty", ORACLE.format(answer=answer))
    with pytest.raises(PluginError, match=f'oracle "faulty" of plugin "acme" .*{message}'):
        solve_synthetic(oracles=["faulty"])


@pytest.mark.parametrize(
    ("value", "subgradient"),
    [
        ("np.nan", "0 * prices"),
        ("np.nan if prices.any() else 0.0", "0 * prices"),
        ("0.0", "np.nan * prices"),
        ("0.0", "prices[1:]"),
    ],
)
def test_invalid_penalty_names_the_plugin(install_plugin, value, subgradient):
    source = STABILIZER.format(value=value, subgradient=subgradient)
    install_plugin("acme", "'stabilizer', 'faulty', Faulty", source)
    with pytest.raises(PluginError, match=r"acme.*(NaN|finite|shape)"):
        solve_synthetic(stabilizers=["faulty"])


@pytest.mark.parametrize(
    "proposal",
    [
        "evolve(proposal, prices=np.nan * proposal.prices)",
        "evolve(proposal, prices=proposal.prices[:, 1:])",
        "None",
    ],
)
def test_invalid_proposal_names_the_plugin(install_plugin, proposal):
    source = f"""
        class Faulty:
            lower_bound = -np.inf

            def start(self, step):
                return self

            def propose(self, model, centre):
                proposal = model.proximal_point(centre.prices, 1.0)
                return {proposal}

            def adapt(self, step):
                pass
    """
    install_plugin("acme", "'master', 'faulty', Faulty", source)
    with pytest.raises(PluginError, match=r"master .*acme.* finite prices of shape"):
        solve_synthetic(master="faulty", oracles=["noisy"])


@pytest.mark.parametrize("package", FIRST_PARTY)
def test_missing_first_party_part_names_its_distribution(package):
    kind, names = next(iter(FIRST_PARTY[package].items()))
    with pytest.raises(InputError, match=f"not installed; it comes with {package}"):
        Registry([]).find_entry(kind, names[0])


def test_misspelled_name_suggests_the_nearest():
    with pytest.raises(InputError, match=r"(?i)did you mean .?noisy"):
        Pipeline(oracles=["noisey"])
    with pytest.raises(InputError, match=r"(?i)did you mean .?error"):
        Pipeline(oracles=["noisy:eror=0.1"])


def test_shadowed_part_stays_available_by_qualified_name(install_plugin):
    install_plugin("acme", "'oracle', 'noisy', ClosedForm")
    with pytest.warns(UserWarning, match="write acme-plugin/noisy or steadyprice/noisy"):
        (record,) = solve_synthetic(oracles=["noisy"]).pipeline.oracles
    assert record.package == "acme-plugin"
    for name, kind in {"Acme_Plugin": "ClosedForm", "steadyprice": "Noisy"}.items():
        assert type(Pipeline(oracles=[f"{name}/noisy"]).oracles[0]).__name__ == kind


def test_shadowed_unit_kind_survives_a_round_trip(install_plugin, tmp_path):
    source = "from support.inputs import Smelter"
    case = Case(
        horizon=Horizon(1),
        balances=[Balance("energy", 1)],
        units=[RenewableUnit(name="wind", max_output=2)],
    )
    install_plugin("acme", "'unit', 'renewable', Smelter", source)
    for path in (tmp_path / "case.json", tmp_path / "tables"):
        write_case(case, path)
        assert read_case(path).units == case.units
    assert "steadyprice/renewable" in (tmp_path / "case.json").read_text()


UNIT = """
from attrs import frozen
from steadyprice.case import Audit, Offer, Unit
from steadyprice.formulation import FormulationBuilder

@frozen(kw_only=True)
class Faulty(Unit):
    ports = ("energy",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        power = builder.variables(horizon.periods, upper=900)
        return {formulation}

    def offers(self, horizon):
        return {offers}

    def audit(self, schedule, horizon):
        return {audit}
"""
VALID_MEMBERS = {"formulation": "builder.build([power])", "offers": "None", "audit": "None"}


@pytest.mark.parametrize(
    ("defect", "message"),
    [
        ({"formulation": "builder.build([power[1:]])"}, "has a formulation with 1 outputs"),
        ({"formulation": "builder.build([power, power])"}, "has a formulation with 4 outputs"),
        ({"formulation": "builder.build([np.ones(3) * power])"}, "failed in formulate"),
        ({"formulation": "None"}, "returned NoneType from formulate"),
        ({"offers": "(Offer(1, 0, (1, 2, 3)),)"}, r"an offer's most of shape \(3,\)"),
        (
            {"audit": "Audit(0.0, np.zeros(2), ())"},
            r"outputs of shape \(2,\); expected shape \(1, 2\)",
        ),
    ],
)
def test_invalid_unit_shape_names_the_plugin(install_plugin, defect, message):
    install_plugin("acme", "'unit', 'faulty', Faulty", UNIT.format(**VALID_MEMBERS | defect))
    unit = get_registry().find_entry("unit", "faulty").load_class()(name="mine")
    case = Case(horizon=Horizon(2), balances=[Balance("energy", 5)], units=[unit])
    empty = SimpleNamespace(recover=lambda _: Recovered(units={}, flows={}, shifts=None))
    with pytest.raises(PluginError, match=f'"mine", a unit "faulty" of plugin "acme".*{message}'):
        solve(case, Pipeline(oracles=[ReferenceOracle()], recovery=empty))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("def value(self, prices): return 0 * prices", r"a value of shape \(14,\); expected one"),
        ("def formulate(self): return FormulationBuilder().build([])", "0 outputs; expected 14"),
        (
            "def conjugate_prox(self, shift, step): return shift[1:]\n    conjugate = value",
            r"a proximal step of shape \(13,\)",
        ),
    ],
)
def test_invalid_penalty_shape_names_the_plugin(install_plugin, method, message):
    source = STABILIZER.format(value="0.0", subgradient="0 * prices") + f"\n    {method}"
    source = "from steadyprice.formulation import FormulationBuilder\n" + source
    install_plugin("acme", "'stabilizer', 'faulty', Faulty", source)
    with pytest.raises(PluginError, match=f'stabilizer "faulty" of plugin "acme".*{message}'):
        solve_synthetic(stabilizers=["faulty"])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ("units={'base-1': {'power': np.zeros(3)}}", '"power" of unit "base-1" of shape'),
        ("units=[]", "no mapping"),
        ("units={}, commitments=[]", "0 commitments; expected 18"),
        ("units={}, commitments=[[1]] * 18", 'commitment of unit "base-1" of shape'),
    ],
)
def test_invalid_recovery_shape_names_the_plugin(install_plugin, fields, message):
    source = f"""
        from steadyprice.protocols import Recovered

        class Faulty:
            def recover(self, problem):
                return Recovered({fields}, flows={{}}, shifts=None)
    """
    install_plugin("acme", "'recovery', 'faulty', Faulty", source)
    with pytest.raises(PluginError, match=f'recovery "faulty" of plugin "acme".*{message}'):
        solve_synthetic(recovery="faulty")
