"""Problems as people write them are solved and certified, and an independent judge finds nothing better."""

import pytest
from everyday_judge import Judge, fault_in_answer
from everyday_problems import MODELS, drawn
from releases.answers import answers_to
from shortcuts import quickly

SETS_OF_DATA = 6


@pytest.mark.parametrize("seed", quickly([1], range(1, 6)))  # the record of the releases has seed 0
@pytest.mark.parametrize("name", quickly(list(MODELS)[::8], MODELS))
def test_every_answer_is_a_certified_optimum(name, seed):
    model = drawn(name, seed, SETS_OF_DATA)
    faults = []
    for data, answer in zip(model["data"], answers_to(model), strict=True):
        if fault := fault_in_answer(Judge(model["statement"] | data), answer, model["tol"]):
            faults.append((fault, data))
    assert faults == []
