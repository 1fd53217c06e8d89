import numpy as np

from clockchoir import read_record


def test_a_column_that_starts_empty_is_not_taken_for_units(tmp_path):
    rows = [f"{second},{'' if second < 15 else 2e-9},{'' if second < 15 else -0.04}" for second in range(30)]
    (tmp_path / "log.csv").write_text("\n".join(["time_s,reading_s,age_s", *rows, ""]))
    values = read_record(tmp_path / "log.csv", column="reading_s").values
    assert values[~np.isnan(values)].tolist() == [2e-9] * 15
