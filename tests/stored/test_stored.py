"""What earlier releases stored still opens in a fresh process, and resumes as it did then."""

import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import uarm_jax as uarm
from uarm_jax import _aliases

HERE = Path(__file__).parent


def run(*arguments):
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    options = {"env": environment, "capture_output": True, "text": True, "timeout": 900}
    done = subprocess.run([sys.executable, *arguments], **options)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_version_1_resumes():
    run(HERE / "stored_objects.py", "check", HERE / "version_1")


@pytest.mark.slow
def test_version_2_resumes():
    run(HERE / "stored_objects_2.py", "check", HERE / "version_2")


@pytest.mark.slow
def test_version_3_resumes():
    run(HERE / "stored_objects_3.py", "check", HERE / "version_3")


def test_version_1_opens_before_the_package_is_imported():
    code = """if True:
        import pickle, sys
        fun = on_host = gradient = partial_derivative = quartic = print  # The user's functions.
        with open(sys.argv[1], "rb") as file:
            stored = pickle.load(file)
        assert stored["ran"]["result"].status.name == "MAX_STEPS"
        assert stored["ran"]["sparse block"][0].x.shape == (5,)
        assert repr(stored["pieces"]["sum"]["penalty"]) == "L1(weight=0.5) + SquaredL2(weight=2.0)"
    """
    run("-c", code, HERE / "version_1" / "objects.pickle")


def test_version_2_opens_before_the_package_is_imported():
    code = """if True:
        import pickle, sys
        with_residual = print  # The user's function.
        with open(sys.argv[1], "rb") as file:
            stored = pickle.load(file)
        assert stored["ran"]["path"].scales.tolist() == [2, 1, 0.25]
        assert [y.shape for y in stored["ran"]["listed rows"].multipliers] == [(), (2,)]
        assert stored["ran"]["aux"].aux["residual"].shape == (6,)
        assert stored["problems"]["one row"]["constraints"].upper == 1
    """
    run("-c", code, HERE / "version_2" / "objects.pickle")


def test_version_3_opens_before_the_package_is_imported():
    code = """if True:
        import pickle, sys
        differences = product = gram_product = print  # The user's functions.
        with open(sys.argv[1], "rb") as file:
            stored = pickle.load(file)
        pieces = stored["pieces"]
        assert pieces["domains"]["caps"].upper[1] == 0.25 and pieces["domains"]["trace"].trace == 2
        assert pieces["penalties"]["groups"].groups.tolist() == [7, 2, 7, 2, 4]
        assert pieces["objectives"]["poisson"].loss.weight[-1] == 3
        assert pieces["objectives"]["function"].offset == 0.5
        assert repr(pieces["composed"]["sum"]).startswith("SquaredL2(weight=1.0) + Composed(L1(")
        assert [y.shape for y in stored["results"]["cone and row"].multipliers] == [(3,), (4,)]
    """
    run("-c", code, HERE / "version_3" / "objects.pickle")


def test_old_pickles_open_without_the_classes_of_their_caches():
    """Every such class is deleted, and one module with it. No stub may outlive the loading."""
    code = """if True:
        import gc, pathlib, pickle, sys
        from uarm_jax import _aliases
        for module, names in _aliases._ONLY_IN_CACHES.items():
            for name in names:
                delattr(sys.modules[f"uarm_jax.{module}"], name)
        del sys.modules["uarm_jax._linalg.two_way"]
        sys.modules["uarm_jax._linalg"].__path__ = []
        _aliases._MOVED.clear()
        _aliases.register()
        assert sys.modules["uarm_jax._linalg.two_way"].TwoWayColumns is _aliases._Discarded
        assert sys.modules["uarm_jax._prox.space"].Space is _aliases._Discarded
        fun = on_host = gradient = partial_derivative = quartic = with_residual = print
        differences = product = gram_product = print
        paths = sorted(pathlib.Path(sys.argv[1]).glob("version_*/objects.pickle"))
        first, second, third = (pickle.loads(path.read_bytes())["solvers"] for path in paths[:3])
        assert first["nrbcd"].penalty.weight == 0.5
        assert second["uarm on a ball"][0].domain.radius == 0.5
        assert third["nrbcd offset"][0].fun.offset.shape == (6,)
        gc.collect()
        assert not any(type(held) is _aliases._Discarded for held in gc.get_objects())
    """
    run("-c", code, HERE)


def test_stubs_hide_no_mistakes():
    with pytest.raises(ImportError):
        from uarm_jax._pieces.space import Spaec  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("uarm_jax._prox.spaec")
    with pytest.raises(TypeError, match="has been removed"):
        importlib.import_module("uarm_jax._pieces.space").Space()


def test_a_solver_is_pickled_without_its_caches():
    A = scipy.sparse.csc_array([[1.0, 0], [2, 3], [0, 1]])
    solver = uarm.NRBCD(uarm.LinearComposite(A, uarm.losses.Squared(np.ones(3))))
    state = solver.init(np.zeros(2))
    expected = solver.step(state, 0)[0].x
    stored = pickle.dumps(solver)
    private = {name for names in _aliases._ONLY_IN_CACHES.values() for name in names}
    assert not [name for name in private if name.encode() in stored]
    np.testing.assert_array_equal(pickle.loads(stored).step(state, 0)[0].x, expected)
