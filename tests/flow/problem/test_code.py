"""A store holds one model: what the digest covers, and what travels."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from harness import assert_same_values, write_model, write_study

import blscore
import blsflow
from blsflow._problem.fingerprint import fingerprint

SMALL = {"degree": 2, "method": "'owls'", "trials": 2}


def write_package(k):
    Path("physics/laws").mkdir(parents=True, exist_ok=True)
    Path("physics/__init__.py").write_text("from .laws.constants import K")
    Path("physics/laws/constants.py").write_text(f"K = {k}")
    Path("physics/model.py").write_text("from . import K\ndef f(x): return K * abs(x[:, 0])")


@pytest.mark.parametrize(
    "line",
    [
        "from physics import K",
        pytest.param(
            "import physics.laws.constants; K = physics.laws.constants.K", marks=pytest.mark.slow
        ),
        pytest.param(
            "import importlib; K = importlib.import_module('physics').K", marks=pytest.mark.slow
        ),
        pytest.param(None, marks=pytest.mark.slow),
    ],
)
def test_a_local_package_travels_and_is_digested(run, line):
    function = write_model(f"{line}\nreturn K * abs(x[:, 0])") if line else "physics.model:f"
    write_package(1)
    first = run(write_study(function=function, **SMALL))
    write_package(1000)
    with pytest.raises(ValueError, match=r"has changed(.|\n)*--overwrite"):
        run("study.toml", trials=3)
    np.testing.assert_allclose(run("study.toml", overwrite=True).error, 1000 * first.error)


@pytest.fixture
def reading_model():
    Path("k.txt").write_text("1")
    Path("model.py").write_text(
        "from pathlib import Path\nK = float(Path(__file__).with_name('k.txt').read_text())\n"
        "def f(x):\n    scratch = Path(__file__).with_name('out.txt')\n    "
        "scratch.write_text('1')\n    return K * abs(x[:, 0]) * len(scratch.name + "
        "scratch.read_text()[:0])"
    )
    return "model.py:f"


def test_a_declared_file_is_digested(run, reading_model):
    study = write_study(function=reading_model, problem='files = ["k*"]', **SMALL)
    first, read_earlier = run(study), blsflow.Study.from_file(study)
    Path("k.txt").write_text("1000")
    with pytest.raises(ValueError, match=r"problem\.files: k\* has changed"):
        run(study, trials=3)
    with pytest.raises(RuntimeError, match="differs on a worker"):
        run(read_earlier, trials=3)
    np.testing.assert_allclose(run(study, "new.zarr").error, 1000 * first.error)
    with pytest.raises(ValueError, match=r"there is no absent\.dat"):
        blsflow.Study.from_file(write_study(problem='files = ["absent.dat"]'))


@pytest.mark.slow
def test_an_undeclared_file_warns_and_its_change_is_caught_by_the_check(run, bls, reading_model):
    with pytest.warns(blscore.BlsWarning, match=r'Add files = \["k.txt"\]'):
        run(write_study(function=reading_model, **SMALL))
    Path("k.txt").write_text("1000")
    write_study(function=reading_model, problem='files = ["k.txt"]', **SMALL)
    with pytest.warns(blscore.BlsWarning, match="differ from the stored ones: trial=0 had error"):
        run("study.toml", trials=3)
    assert "mixes trials that disagree" in bls("summary", "out.zarr")[2]
    bls("report", "out.zarr")
    page = Path("report.html").read_text("utf-8")
    for words in "added 2 trials", "added 1 trial", f"numpy {np.__version__}", "store mixes trials":
        assert words in page


def test_a_program_beside_the_model_counts_as_a_file(run):
    program = Path("solve.sh").resolve()
    program.write_text("#!/bin/sh\n")
    program.chmod(0o755)
    model = write_model(f"os.system('{program} --quick')\nreturn x[:, 0]")
    with pytest.warns(blscore.BlsWarning, match=r"solve\.sh"):
        run(write_study(function=model, **SMALL))


CLASSES = """
import functools
from scipy.stats import norm
LAW = norm(0, 1)
class Base:
    A = 1
    def __call__(self, x):
        return self.A * self.b() * self.c * self.d * self.e() * LAW.pdf(x) * norm.cdf(x) * 2
class Model(Base):
    @staticmethod
    def b(): return 3
    @property
    def c(self): return 4
    @functools.cached_property
    def d(self): return 5
    @classmethod
    def e(cls): return 6
f = Model()
"""


def test_every_part_of_a_class_counts():
    def made(source):
        namespace = {"__name__": "__main__"}
        exec(source, namespace)
        return fingerprint(namespace["f"]).digest

    edits = [CLASSES.replace(digit, "9") for digit in "023456"] + [
        CLASSES.replace("A = 1", "A = 9")
    ]
    assert len({made(CLASSES), *map(made, edits)}) == 8


@pytest.mark.slow
def test_a_callable_that_uses_scipy_or_a_surrogate_has_one_digest_in_every_process():
    script = (
        CLASSES
        + """
import sys, blscore
from blsflow._problem.fingerprint import fingerprint
design = blscore.build_design(blscore.PolynomialSpace(norm(), 1), "owls", rng=0)
surrogate = design.fit(design.points[:, 0])
if sys.argv[1] == "used":
    LAW.rvs(), LAW.mean(), norm.rvs(), Model()(1.0), surrogate([0.0])
print(fingerprint(lambda x: f(x) + surrogate(x)).digest)
"""
    )
    outputs = {
        subprocess.check_output([sys.executable, "-c", script, how]) for how in ("new", "used")
    }
    assert len(outputs) == 1


@pytest.mark.parametrize(
    "start", ["", pytest.param(".get_context('spawn')", marks=pytest.mark.slow)]
)
def test_a_model_may_use_a_pool(run, start):
    Path("helper.py").write_text("def size(v): return abs(v)")
    Path("model.py").write_text(
        "import multiprocessing, helper\ndef one(v): return helper.size(v)\ndef f(x):\n"
        f"    with multiprocessing{start}.Pool(1) as pool: return pool.map(one, x[:, 0].tolist())"
    )
    options = SMALL | {"trials": 1}
    pooled = run(write_study(function="model.py:f", **options))
    plain = write_study(function=write_model("return abs(x[:, 0])", "plain.py"), **options)
    assert_same_values(pooled, run(plain, "plain.zarr"))


@pytest.mark.parametrize("source", ["def f(a, b): return a + b", "def f(): pass"])
def test_a_wrong_signature_is_refused_before_any_trial(source):
    Path("model.py").write_text(source)
    for changes in {"function": "model.py:f"}, {"top": "record = ['model.py:f']"}:
        with pytest.raises(ValueError, match=r"f\(.*\) must take one argument"):
            blsflow.Study.from_file(write_study(**changes))
