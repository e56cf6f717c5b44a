"""Random load paths end in states that obey the laws. `random_paths.py` says how to run one."""

import numpy as np
import pytest
from cases import known_miss
from random_paths import Checks, Model, Path, failures, measures

import dolfinx_contact_mg as cmg

parallel, slow = pytest.mark.parallel, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*touches at only")
QUICK = (5, 8, 11, 12, 19)
CREASE = "A sharp corner of incompressible rubber creases, which takes 135 linearisations."


def case(seed):
    marks = [slow] * (seed not in QUICK) + [known_miss(CREASE)] * (seed == 134)
    return pytest.param(seed, marks=marks, id=f"{seed}-{Model(seed).family}")


@parallel(seed=5)
@parallel(seed=12)
@pytest.mark.parametrize("seed", [case(seed) for seed in range(300)])
def test_a_random_path(seed):
    try:
        found, counts = measures(Model(seed))
    except cmg.ConvergenceError as error:
        raise AssertionError(error) from None
    assert not failures(found) and max(counts) <= 100


@parallel
def test_the_checks_can_fail():
    """The right solution of one model is a wrong one of another."""
    path = Path(model := Model(5, friction=0.3))
    path.set(1, 0)
    u = path.problem.solve().x.array

    def missed(loaded=True):
        (checks := Checks(path)).state(loaded)
        return set(failures(checks.found))

    assert not missed() and missed(loaded=False) == {"stress at rest"}
    model.friction = 0.01
    assert missed() == {"friction law"}
    model.modulus *= 1.1
    assert missed() >= {"balance", "reported force"}
    u *= np.float64(0.9)
    assert missed() >= {"overlap", "volume"}
