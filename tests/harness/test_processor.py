"""The processor that a record names."""

import platform

from harness.execution.tuning import processor


def test_two_generations_with_one_name_are_told_apart(tmp_path):
    for family in (23, 25):
        file = tmp_path / str(family)
        file.write_text(f"cpu family\t: {family}\nmodel\t\t: 1\nmodel name\t: AMD EPYC\n")
        assert processor(str(file)) == f"AMD EPYC (family {family}, model 1)"


def test_a_name_stands_alone_where_the_system_gives_no_model(tmp_path):
    (tmp_path / "arm").write_text("model name\t: ARMv8\n")
    assert processor(str(tmp_path / "arm")) == "ARMv8"
    assert processor(str(tmp_path / "missing")) == platform.processor()
