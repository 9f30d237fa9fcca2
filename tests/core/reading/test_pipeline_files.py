import pytest
from attrs import frozen

from steadyprice import InputError, Pipeline, read_pipeline
from support.inputs import register_component


@frozen
class Damper:
    alpha: float | tuple[float, ...] = 1.0

    def penalty(self, demand, horizon):
        raise NotImplementedError


@pytest.fixture
def read(monkeypatch, tmp_path):
    register_component(monkeypatch, "stabilizer", "damper", Damper)

    def read(text, encoding="utf-8"):
        (tmp_path / "run.toml").write_bytes(text.encode(encoding))
        return read_pipeline(tmp_path / "run.toml")

    return read


@pytest.mark.parametrize(
    "text",
    [
        'stabilizer = "damper:alpha=[1,2]"',
        'stabilizers = ["damper:alpha=[1,2]"]',
        'stabilizers = [{name = "damper", alpha = [1, 2]}]',
        '[[stabilizer]]\nname = "damper"\nalpha = [1, 2]',
        '[stabilizer]\nname = "damper"\nalpha = [1, 2]',
        "[stabilizers.damper]\nalpha = [1, 2]",
    ],
)
def test_component_notations_are_equivalent(read, text):
    assert read(text) == Pipeline(stabilizers=[Damper((1.0, 2.0))])


def test_settings_and_single_components_are_read(read):
    text = 'format_version = 1\r\ntime-limit = 60\r\nexecutor = "serial"\r\noracle = "convex"\r\n'
    assert read(text, "utf-16") == Pipeline(time_limit=60.0, executor="serial", oracles="convex")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tolerence = 1e-4", 'Did you mean "tolerance"?'),
        ('tolerance = "tight"', "tolerance is 'tight'; expected a number"),
        ("tolerance = nan", "tolerance is nan; expected a number"),
        ("tolerance = 2", "between 0 and 1"),
        ("workers = 1.5", "expected a whole number"),
        ('accuracy = "rough"', "expected on-demand or fixed"),
        ("master = 2026-01-01", "expected a name in quotes"),
        ('master = ["proximal", "proximal"]', "expected one"),
        ('stabilizer = "dampr"', 'Did you mean "damper"?'),
        ("[stabilizer.damper]\nalhpa = 1", 'Did you mean "alpha"?'),
        ("[stabilizer.damper]\ntolerance = 1e-4", "move it above the first"),
        ("[stabilizer]\nalpha = 1", "needs a name"),
        ('oracle = "convex"\noracles = []', "are the same setting"),
        ("format_version = 2\nnew = 1", "upgrade steadyprice"),
        ("workers = 1\nmaster = proximal", "line 2, column 10"),
        ("a = " + "[" * 5000, "nested more than 64 deep"),
        ("a = " + "[" * 70 + "]" * 70, "nested more than 64 deep"),
        ("a." * 50_000 + "a = 1", "nested more than 64 deep"),
    ],
    ids=lambda value: value[:24],
)
def test_error_names_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=r"run\.toml: ") as caught:
        read(text)
    assert message in str(caught.value)


def test_missing_file_raises_input_error(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_pipeline(tmp_path / "absent.toml")
