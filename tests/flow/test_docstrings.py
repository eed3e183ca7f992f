"""Every public docstring gives its arguments, their defaults, and an example that runs."""

import doctest
import inspect
import re

import matplotlib
import pytest
from matplotlib import pyplot

import blscore
import blsflow


def public_objects():
    for module in blscore, blscore.bounds, blsflow, blsflow.plot:
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield f"{module.__name__}.{name}", value
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and callable(getattr(value, member)):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


PUBLIC = dict(public_objects())


def parameters(value):
    is_result = hasattr(value, "__dataclass_fields__") or inspect.isabstract(value)
    if is_result or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    return [each for each in inspect.signature(value).parameters.values() if each.name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_its_arguments_their_defaults_and_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    assert "Examples\n--------\n>>> " in text
    section = text.partition("Parameters\n----------\n")[2].partition("Examples\n")[0]
    entries = re.findall(r"^(\S.*)\n((?: .*\n|\n)+)", section, re.M)
    described = {key.strip(" *"): words for keys, words in entries for key in keys.split(",")}
    for each in parameters(PUBLIC[name]):
        words = described[each.name]
        if each.default is not each.empty:
            assert re.search("default|As for", words), each.name
        if each.default not in (each.empty, None, ()):
            assert str(each.default) in words, each.name


@pytest.fixture(scope="module")
def examples_folder(tmp_path_factory, client):
    """With the files that docs/reference/plots.md says the examples read."""
    folder, options = tmp_path_factory.mktemp("examples"), {"client": client, "progress": False}
    blsflow.run(
        blsflow.Study.from_file("quickstart"), folder / "quickstart.zarr", trials=8, **options
    )
    sweep = {"degree": 3, "method": ["c-bls", "bls"], "n": 30, "n_resamples": [1, 100]}
    record, unit = ["points", "quadrature_error", "best_error"], {"low": 0, "high": 1}
    study = blsflow.Study(function="runge", inputs=unit, sweep=sweep, record=record, trials=3)
    blsflow.run(study, folder / "recorded.zarr", **options)
    design = blscore.build_design(blscore.PolynomialSpace({"a": unit, "b": unit}, 2), "owls", rng=0)
    design.fit(design.points.prod(axis=1)).save(folder / "model.npz")
    return folder


@pytest.mark.slow
def test_the_workflows_examples_run(examples_folder, client, monkeypatch):
    """pytest runs the core's by itself."""
    matplotlib.use("agg")
    monkeypatch.chdir(examples_folder)
    runner = doctest.DocTestRunner()
    with client.as_current():
        for name in (name for name in PUBLIC if name.startswith("blsflow")):
            runner.run(
                doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
            )
            pyplot.close("all")
    failed, attempted = runner.summarize()
    assert (failed, attempted > 50) == (0, True)
