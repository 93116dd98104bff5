"""The gap is a sum over the users, however their audits are grouped."""

import numpy as np
import pytest

from symalloc.numeric.certificate.classes import GapParts
from symalloc.numeric.certificate.users import AUDIT
from symalloc.numeric.passes.user_groups import fold


@pytest.mark.parametrize("part", GapParts._fields)
def test_each_part_of_the_gap_is_summed_over_a_class(part):
    audits = np.zeros(3, AUDIT)
    audits[part] = [1.0, 2.0, 4.0]
    assert fold([(audits, np.array([0, 0, 1]))], AUDIT, 2)[part].tolist() == [3.0, 4.0]
