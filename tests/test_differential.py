"""A quick slice of the generators of random user code. `make soak` runs thousands of cases."""

import importlib

import pytest
from differential import GENERATORS

CASES = 16


@pytest.mark.parametrize("name", GENERATORS)
def test_random_code_agrees_with_its_plain_run(name):
    if name == "torch_models":
        pytest.importorskip("torch")
    check = importlib.import_module(f"differential.{name}").check
    outcomes = [check(seed) for seed in range(CASES)]
    assert outcomes.count("refused") < CASES
