"""The sparse products and the normal equations, against dense NumPy, on structures that reach every factorisation."""

import numpy as np
import pytest
from scipy import sparse

from symalloc.numeric.methods.several import sparse_rows
from symalloc.numeric.methods.several.normal_equations import NormalEquations
from symalloc.numeric.methods.several.sparse_blocks import BandedBlock, GeneralBlock
from symalloc.numeric.methods.several.sparse_rows import SparseRows

pytestmark = pytest.mark.filterwarnings("error")


def totals(*labels):
    """Return a line for each value of each array of labels."""
    return sparse.vstack([sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) for codes in labels])


def scattered(lines, columns, density):
    return sparse.csr_array(np.random.default_rng(0).random((lines, columns)) < density, dtype=float)


USERS = np.arange(1200)
PARENTS = np.random.default_rng(0).integers(0, USERS + 1)
# Each structure is a matrix, the length of its chains, and the number of its lines that are in chains.
STRUCTURES = {
    "no lines": (sparse.csr_array((0, 40)), 1, 0),
    "no columns": (sparse.csr_array((3, 0)), 3, 3),
    "small": (scattered(12, 30, 0.08), 4, 8),
    "disjoint": (totals(USERS // 4), 1, 0),
    "chains": (totals(USERS // 4), 100, 300),
    "chains that share users": (totals(USERS // 4) + totals(np.minimum(USERS + 1, 1199) // 4), 50, 200),
    "crossed": (totals(USERS // 4, USERS % 4), 1, 0),
    "many chains, crossed": (totals(USERS[:400], USERS[:400] % 8), 8, 400),
    "long chains, crossed": (totals(USERS[:400], USERS[:400] % 200), 200, 400),
    "ring": (sum(totals((USERS + shift) % 400) for shift in (0, 3, 7)), 1, 0),
    "tree": (sparse.eye_array(1200) + sparse.csr_array((np.ones(1200), (PARENTS, USERS)), shape=(1200, 1200)), 1, 0),
    "scattered": (scattered(150, 400, 0.04), 1, 0),
    "full": (scattered(10, 4000, 1.0), 1, 0),
    "full among thin": (sparse.vstack([totals(USERS // 8), scattered(13, 1200, 0.7), totals(USERS % 5)]), 10, 150),
    "long columns": (sparse.hstack([totals(USERS // 2), scattered(600, 3, 0.95)]), 100, 300),
}


class System:
    """Random normal equations on a structure, with the same matrix written out in full."""

    def __init__(self, name, dense_count, decades=1):
        self.rng = rng = np.random.default_rng(1)
        structure, chain_length, chained = STRUCTURES[name]
        count, users = structure.shape
        matrix = sparse.csr_array(structure, copy=True)
        matrix.data *= rng.choice([-1.0, 1.0, 2.0], matrix.nnz) if decades == 1 else 1.0
        dense = rng.normal(size=(dense_count, users)) if decades == 1 else np.ones((dense_count, users))
        weights = 10 ** rng.uniform(-decades, decades, users) * (rng.random(users) < 0.6)
        continues = (np.arange(count) % chain_length > 0) & (np.arange(count) < chained)
        self.rows = SparseRows(matrix)
        self.equations = NormalEquations(dense_count, count, self.rows.pattern, continues)
        self.gram = self.rows.gram(dense, weights)
        self.links = -rng.random(count)

        stacked = sparse.vstack([sparse.csr_array(dense), matrix]).tocsr()
        self.full = (stacked.multiply(weights) @ stacked.T).toarray()
        self.added = 1e-3 * (1 + self.full.diagonal()) if decades == 1 else np.full(len(self.full), 1e-200)
        for line in dense_count + np.flatnonzero(continues):
            link = self.links[line - dense_count]
            self.full[[line, line - 1], [line - 1, line]] += link
            self.added[[line, line - 1]] -= link
        self.full += np.diag(self.added)


def test_the_structures_reach_every_factorisation():
    blocks = [System(name, 1).equations._block for name in STRUCTURES]
    assert {type(block) for block in blocks} == {type(None), BandedBlock, GeneralBlock}
    assert {min(block._width, 2) for block in blocks if isinstance(block, BandedBlock)} == {0, 1, 2}


@pytest.mark.parametrize("name", STRUCTURES)
def test_products(name):
    rng = np.random.default_rng(0)
    matrix = STRUCTURES[name][0].toarray()
    matrix *= rng.normal(size=matrix.shape)
    rows = SparseRows(sparse.coo_array(matrix))
    prices, y = (rng.normal(size=length) for length in matrix.shape)
    assert rows.times(y) == pytest.approx(matrix @ y)
    assert rows.abs_times(y) == pytest.approx(abs(matrix) @ y)
    assert rows.transposed_times(prices) == pytest.approx(prices @ matrix)
    assert rows.abs_transposed_times(prices) == pytest.approx(prices @ abs(matrix))


@pytest.mark.parametrize("dense_count", [0, 1, 35])
@pytest.mark.parametrize("name", STRUCTURES)
def test_solves(name, dense_count):
    system = System(name, dense_count)
    side = system.rng.normal(size=len(system.added))
    x = system.equations.factor(system.gram, system.added, system.links)(side)
    assert system.full @ x == pytest.approx(side, abs=1e-9)

    held = system.rng.random(len(side)) < 0.4
    x = system.equations.factor(system.gram, system.added, system.links, held)(np.where(held, np.nan, side))
    assert not x[held].any()
    assert (system.full @ x)[~held] == pytest.approx(side[~held], abs=1e-9)


@pytest.mark.parametrize("name", ["scattered", "ring"])
def test_pairs_without_a_map(name, monkeypatch):
    expected = System(name, 0).gram.pairs
    monkeypatch.setattr(sparse_rows, "_PRODUCTS_PER_ENTRY", 0)
    monkeypatch.setattr(sparse_rows, "_FEW_PRODUCTS", 0)
    assert System(name, 0).gram.pairs == pytest.approx(expected)


@pytest.mark.parametrize("decades", [0, 30, 190])
@pytest.mark.parametrize("name", STRUCTURES)
def test_singular_systems_leave_a_small_residual(name, decades):
    system = System(name, 2, decades)
    scale = np.sqrt(system.full.diagonal())
    side = system.full @ (system.rng.normal(size=len(scale)) / scale)
    x = system.equations.factor(system.gram, system.added, system.links)(side)
    assert np.abs((system.full @ x - side) / scale).max() < 1e-9


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("name", STRUCTURES)
def test_input_that_is_not_finite_gives_nan_quietly(name, value, capfd):
    system = System(name, 1)
    system.added[-1] = value
    x = system.equations.factor(system.gram, system.added, system.links)(np.ones(len(system.added)))
    assert not np.isfinite(x).all() or x[-1] == 0.0
    assert capfd.readouterr() == ("", "")
