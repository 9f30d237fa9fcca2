from steadyprice.testing import check_oracle, samples


def test_dp_conforms_on_every_thermal_sample():
    sample_names = {"cheap", "block", "peaker", "slow", "cycling", "fixed"}
    assert set(check_oracle("dp")) == sample_names | {
        unit.name for unit in samples.build_switching_units()
    }
