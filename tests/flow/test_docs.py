"""Every example in the manual, run in order, page by page.

A block that starts with a comment naming a file is saved as that file. Blocks marked `sh` or
`text` are not run. test_notebooks.py runs the tutorials.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import blscore
import blsflow
from blsflow._execution.cluster_file import read_cluster_file

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}


def examples(page):
    return re.findall(r"^```(python|toml|console)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "name", [k for k, page in PAGES.items() if examples(page) and page.parent.name != "tutorials"]
)
@pytest.mark.slow
def test_the_examples_run(name, bls, client, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.syspath_prepend(Path.cwd())
    namespace = {"__name__": "__main__"}
    for number, (language, text) in enumerate(examples(PAGES[name])):
        if file := re.match(r"# (\w+\.(?:py|toml))\n", text):
            Path(file[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            with client.as_current():
                exec(text, namespace)
        elif language == "console":
            for line in text.splitlines():
                program, *arguments = shlex.split(line[2:], comments=True)
                if program == "python":
                    subprocess.run([sys.executable, *arguments], check=True)
                else:
                    status, _, err = bls(*arguments)
                    assert status == 0, err
        else:
            (path := Path(f"example{number}.toml")).write_text(text, encoding="utf-8")
            if text.startswith("scheduler"):
                assert read_cluster_file(path).jobs == 8
            else:
                assert bls("run", path)[0] == 0


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    text = PAGES["api.md"].read_text("utf-8")
    names = [*blscore.__all__, *blscore.bounds.__all__, *blsflow.__all__, *blsflow.plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
