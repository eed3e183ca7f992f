"""Functions that draw random numbers: from an `rng` of ours, or from a generator of their own."""

import functools
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from harness import assert_same_values
from scipy import stats

import blscore
import blsflow
from blscore._internal import requires_rng
from blsflow._problem.code import code_from
from blsflow._problem.generator_watch import GeneratorWatch
from blsflow._problem.model_function import ModelFunction, checked_model
from blsflow._problem.run_seeds import RunSeeds

LINE = {"x": {"low": 0, "high": 1}}
POINT = np.zeros((1, 1))
SHARED = (
    "import numpy as np\nRNG = np.random.default_rng(5)\ndef f(x):\n    return RNG.random(len(x))\n"
)


def draw(x, rng):
    return rng.random(len(x))


def forwarding(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def first_draw(function, run):
    return ModelFunction(checked_model(code_from(function, Path()), "x")).of_run(run)(POINT)[0]


@pytest.mark.parametrize(
    "function",
    [
        draw,
        lambda x, *, rng: draw(x, rng),
        lambda x, rng, /: draw(x, rng),
        lambda x, scale=1, *, rng: draw(x, rng),
        forwarding(draw),
        functools.wraps(draw)(lambda *args: draw(*args)),
    ],
)
def test_a_required_rng_is_fixed_by_the_runs_number(function):
    expected = [RunSeeds(b"").generator_of_run(run).random() for run in (2, 1, 2)]
    assert [first_draw(function, run) for run in (2, 1, 2)] == expected
    assert expected[0] != expected[1]


def test_the_streams_of_runs_never_change():
    assert RunSeeds(b"learn 0").generator_of_run(1).integers(10**9) == 296742366


def test_a_function_that_ran_without_our_rng_still_does():
    five = np.random.default_rng(5).random()

    @functools.wraps(draw)
    def supplying(*args, **kwargs):
        return draw(*args, **({"rng": np.random.default_rng(5)} | kwargs))

    assert first_draw(supplying, 1) == five
    assert first_draw(lambda x, rng=5: draw(x, np.random.default_rng(rng)), 1) == five
    assert first_draw(functools.partial(draw, rng=np.random.default_rng(5)), 1) == five
    assert not any(map(requires_rng, [lambda rng: rng, lambda x, **rng: x, np.sin]))
    with pytest.raises(ValueError, match="must take one argument"):
        first_draw(lambda x, scale, rng: x, 1)


@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
@pytest.mark.parametrize(
    "method", [blscore.learn, pytest.param(blscore.approximate, marks=pytest.mark.slow)]
)
def test_the_core_gives_an_rng_that_repeats_only_with_the_seed(method):
    first = method(draw, LINE, budget=4, rng=0)
    assert method(draw, LINE, budget=4, rng=0).values.tolist() == first.values.tolist()
    resumed = method(draw, LINE, budget=4, rng=0, known=(first.points, first.values))
    assert len(set(resumed.values)) == len(resumed.values) > len(first.values)


def test_evaluate_runs_a_repeated_point_again_with_the_stream_of_its_row(client):
    values = blsflow.evaluate(draw, np.zeros((5, 1)), client=client)
    assert values.tolist() == [first_draw(draw, run) for run in range(1, 6)]


def one_more_run(trial):
    return trial.function(POINT)[0]


@pytest.mark.slow
def test_a_study_gives_new_draws_to_every_trial_however_it_is_split(run):
    def study(trials, record):
        sweep = {"degree": 1, "method": "owls", "n": 9, "n_test": 4}
        return blsflow.Study(function=draw, inputs=LINE, sweep=sweep, trials=trials, record=record)

    record = ["best_error", one_more_run]
    whole = run(study(4, record), "whole.zarr")
    run(study(1, [one_more_run]))
    assert_same_values(run(study(4, record)), whole)
    assert len(set(whole.best_error.values)) == 4
    trials = [blsflow.replay(study(4, []), k) for k in (0, 1)]
    draws = [value for trial in trials for value in (*trial.values, *trial.test_values)]
    assert len({*draws, *whole.one_more_run.values}) == 2 * 13 + 4


def watched_names(in_driver, in_runner):
    """Call a runner's copy of some code, and return the names of the generators to warn of."""
    model = ModelFunction(in_runner)
    watch = GeneratorWatch([model.loaded._replace(in_driver=in_driver.generator_states)])
    model.of_run(1)(POINT)
    return [each.message.split(" from ")[1].split(", which")[0] for each in watch.diagnostics()]


@pytest.fixture
def restored_global_generators():
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    yield
    np.random.set_state(states[0])  # noqa: NPY002
    random.setstate(states[1])


@pytest.mark.usefixtures("restored_global_generators")
@pytest.mark.parametrize(
    ("on_import", "in_run", "name"),
    [
        ("G = default_rng(5)", "G.random()", "G in model.py"),
        ("G = default_rng(2**127 + 1)", "G.spawn(1)[0].random()", "G in model.py"),
        ("G = np.random.RandomState(5)", "G.rand()", "G in model.py"),
        ("G = random.Random(5)", "G.random()", "G in model.py"),
        ("G = {'a': [default_rng(5).normal]}", "G['a'][0]()", "G in model.py"),
        ("np.random.seed(5)", "stats.norm.rvs()", "NumPy's global generator (np.random.seed)"),
        ("random.seed(5)", "random.random()", "Python's global generator (random.seed)"),
        ("def g(r=default_rng(5)): return r.random()", "g()", "r in g()"),
        ("g = (lambda r: lambda: r.random())(default_rng(5))", "g()", "r in <lambda>()"),
        ("class A: pass\na = A()\na.r = default_rng(5)", "a.r.random()", "a.r in model.py"),
        ("class A: r = default_rng(5)", "A.r.random()", "A.r"),
        ("import helper", "helper.f(x)", "RNG in helper.py"),
        ("D = stats.norm()\nD.random_state = 5", "D.rvs()", "D in model.py"),
        ("G = default_rng(5)\nC = G.random()", "C", None),
        ("np.random.seed(5)\nC = np.random.rand()", "C", None),
        ("", "default_rng(5).random()", None),
        ("G = default_rng()", "G.random()", None),
        ("G = random.SystemRandom()", "G.random()", None),
        ("class A(random.Random): getstate = None\nG = A()", "G.random()", None),
        ("np.random.seed()", "np.random.rand()", None),
    ],
)
def test_a_generator_is_named_if_it_starts_alike_and_moves(on_import, in_run, name):
    Path("helper.py").write_text(SHARED)
    Path("model.py").write_text(
        "import random\nimport numpy as np\nfrom numpy.random import default_rng\n"
        f"from scipy import stats\n{on_import}\ndef f(x):\n    return {in_run}\n"
    )
    in_driver = code_from("model.py:f", Path())
    in_runner = code_from("model.py:f", Path())  # which imports the file again
    assert watched_names(in_driver, in_runner) == ([name] if name else [])


def test_a_pickled_generator_starts_alike_even_if_it_had_no_seed():
    generator = np.random.default_rng()
    noise = stats.norm()  # its pickle holds a copy of NumPy's global generator
    for function, name in (
        (lambda x: generator.random(), "generator"),
        (lambda x: noise.rvs(), "noise"),
    ):
        code = code_from(function, Path())
        assert watched_names(code, code) == [f"{name} in <lambda>()"]


def messages_of(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, [str(each.message) for each in caught if " draws from " in str(each.message)]


def test_real_workers_warn_once_of_a_shared_seed_and_not_of_entropy(client, run):
    Path("model.py").write_text(SHARED)
    Path("fresh.py").write_text(
        "import random\nimport numpy as np\nG = np.random.default_rng()\n"
        "def f(x):\n    return [G.random() + np.random.rand() + random.random()]\n"
    )
    Path("seeded.py").write_text(
        "import random\nimport numpy as np\nnp.random.seed(5)\nrandom.seed(5)\n"
        "def f(x):\n    return np.random.rand(len(x))\n"
    )
    evaluate = functools.partial(blsflow.evaluate, points=np.arange(20), client=client)
    _, (message,) = messages_of(lambda: evaluate("model.py:f"))
    assert "RNG in model.py" in message
    assert "parameter rng" in message
    values, messages = messages_of(lambda: evaluate("fresh.py:f"))
    assert (len(set(values)), messages) == (20, [])
    study = blsflow.Study(function="seeded.py:f", inputs=LINE, sweep={"degree": 1}, trials=20)
    _, (message,) = messages_of(lambda: run(study))
    assert "NumPy's global generator" in message


@pytest.mark.slow
def test_learn_gives_each_run_its_stream_and_warns_once_with_one_worker(client):
    result, messages = messages_of(lambda: blsflow.learn(draw, LINE, "a", budget=4, client=client))
    expected = [RunSeeds(b"learn 0").generator_of_run(run).random() for run in range(1, 5)]
    assert (sorted(result.values), messages) == (sorted(expected), [])
    shared = functools.partial(draw, rng=np.random.default_rng(5))
    _, messages = messages_of(lambda: blsflow.learn(shared, LINE, "b", budget=4, workers=1))
    assert len(messages) == 1
