"""Whatever a release solved rightly still solves, no worse, and stays certified."""

import pytest
from everyday_judge import Judge
from releases.answers import answers_to
from releases.record import breach_of, read_record

MODELS = read_record()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.compiled_if_thorough
def test_every_promise_is_kept(name, backend):
    model = MODELS[name]
    cases = [(k, promise) for k, promise in enumerate(model["promises"]) if promise]
    promised = model | {"data": [model["data"][k] for k, _ in cases]}
    breaches = []
    for (k, promise), answer in zip(cases, answers_to(promised, backend), strict=True):
        if breach := breach_of(promise, answer, Judge(model["statement"] | model["data"][k])):
            breaches.append(f"case {k}, solved by {' and '.join(promise['releases'])}: {breach}")
    assert breaches == []
