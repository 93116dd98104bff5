"""What to ask HiGHS where its tolerances hide something: a ray of small gain, or an answer that does not quite fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from symalloc.numeric.methods.mixed.affine import core_within, entry_sizes
from symalloc.numeric.methods.mixed.highs import MixedProgramme, solve_mixed
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT

TIGHTENINGS = (1e-8, 1e-6, 1e-4)  # of a constraint's largest entry


def gaining_ray(programme: MixedProgramme, deadline: float) -> Array | None:
    """Return a direction in which the relaxation gains without end, if HiGHS finds one that holds up to rounding."""
    if not np.isinf(np.where(programme.gains > 0.0, programme.upper, programme.lower)[programme.gains != 0.0]).any():
        return None
    cone = programme._replace(
        least=np.where(np.isinf(programme.least), programme.least, 0.0),
        most=np.where(np.isinf(programme.most), programme.most, 0.0),
        is_whole=np.zeros_like(programme.is_whole),
        constant=0.0,
    )
    core = core_within(cone, np.where(np.isinf(cone.lower), -1.0, 0.0), np.where(np.isinf(cone.upper), 1.0, 0.0))
    answer = solve_mixed(core.programme, 0.0, deadline, is_strict=True)
    if answer.amounts is None:
        return None
    ray = core.all_amounts(answer.amounts)
    uses = cone.matrix @ ray
    rounding = FIT * (entry_sizes(cone.matrix) @ np.abs(ray))
    fits = np.all(uses >= cone.least - rounding) and np.all(uses <= cone.most + rounding)
    return ray if fits and cone.gains @ ray > FIT * (np.abs(cone.gains) @ np.abs(ray)) else None


def without_point(programme: MixedProgramme, amounts: Array) -> MixedProgramme | None:
    """Return the programme with a cut that excludes just this point, if all its amounts are whole and at a bound."""
    from scipy import sparse

    is_at_lower = amounts == programme.lower
    if not np.all(programme.is_whole & (is_at_lower | (amounts == programme.upper))):
        return None
    inward = np.where(is_at_lower, 1.0, -1.0)
    return programme._replace(
        matrix=sparse.vstack([programme.matrix, sparse.csr_array(inward[None])], "csr"),
        least=np.append(programme.least, inward @ amounts + 1.0),
        most=np.append(programme.most, np.inf),
    )


def with_constraints_tightened(programme: MixedProgramme) -> Iterator[MixedProgramme]:
    """Yield the programme with ever wider margins inside its inequalities. Those on whole numbers need none."""
    entries = programme.matrix.tocoo()
    is_inexact = (entries.data != np.rint(entries.data)) | ~programme.is_whole[entries.col]
    sizes = np.zeros(len(programme.least))
    np.maximum.at(sizes, entries.row, np.abs(entries.data))
    is_exact = (np.bincount(entries.row, is_inexact, len(sizes)) == 0) & (sizes * TIGHTENINGS[-1] < 1.0)
    sizes[is_exact] = 0.0
    for share in TIGHTENINGS:
        margins = np.minimum(share * sizes, (programme.most - programme.least) / 2.0)
        yield programme._replace(least=programme.least + margins, most=programme.most - margins)
