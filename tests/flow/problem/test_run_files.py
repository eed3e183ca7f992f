"""What a run's folder holds of the user's files, and the stop when a run changes one of them."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from simulators import rows

import blsflow
from blsflow import Program
from blsflow._errors import FatalRunError
from blsflow._problem import listed_files
from blsflow._problem.data_files import declared_files
from blsflow._problem.fingerprint import fingerprint
from blsflow._problem.program import program_from_table
from blsflow._problem.program_process import ProgramError

UNIT = {"low": 0, "high": 1}
POINT = np.array([0.5])


def write(*names, text=None):
    """Write files, each of which holds its own name by default."""
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(name if text is None else text)


def checked(script="echo 1", output=None, **settings):
    table = {"command": ["sh", "-c", script, "{{ x }}"], **settings}
    return program_from_table("", table, ["x"], Path(), {}, output=output)


def code_of(script="echo 1", **settings):
    code, diagnostics = checked(script, **settings)
    assert diagnostics == []
    return code


def prepared(code):
    """Describe each thing in a new run's folder: a folder, a link's target, or a file's text."""
    folder = code.new_folder()
    code.prepare(POINT, folder)
    return contents(folder)


def contents(folder):
    def describe(path):
        if path.is_symlink():
            return "-> " + os.readlink(path).replace(str(Path.cwd()), "HOME")
        return "folder" if path.is_dir() else path.read_text()

    return {str(path.relative_to(folder)): describe(path) for path in Path(folder).rglob("*")}


def write_case():
    write("case/mesh", "case/.hidden", "case/a-b", "case/a/b", "case/old.pyc", "far/grid")
    Path("case/empty").mkdir()
    Path("case/near").symlink_to("mesh")
    Path("case/far").symlink_to("../far")
    Path("case/loop").symlink_to(".")


def test_a_listed_folder_becomes_real_folders_with_links_to_its_files():
    write_case()
    write("case/__pycache__/m.pyc")
    Path("far/again").symlink_to("../case/far")
    Path("case/null").symlink_to(os.devnull)
    Path("out").mkdir()
    linked = ["case/mesh", "case/.hidden", "case/a-b", "case/a/b", "case/old.pyc"]
    folders = ["case", "case/a", "case/empty", "case/far", "case/__pycache__", "out"]
    assert prepared(code_of(files=["case", "out"])) == {
        **dict.fromkeys(folders, "folder"),
        **{name: f"-> HOME/{name}" for name in linked},
        "case/far/grid": "-> HOME/far/grid",
        "case/far/again": "-> .",
        "case/near": "-> mesh",
        "case/loop": "-> .",
        "case/null": "-> /dev/null",
    }


def test_links_that_lead_nowhere_or_upwards_are_left_out_with_a_warning():
    write("case/mesh")
    Path("case/gone").symlink_to("../absent")
    Path("case/self").symlink_to("self")
    Path("case/up").symlink_to("..")
    code, diagnostics = checked(files=["case"])
    assert prepared(code) == {"case": "folder", "case/mesh": "-> HOME/case/mesh"}
    assert sorted(each.message.split()[5] for each in diagnostics) == [
        f"case/{name}:" for name in ("gone", "self", "up")
    ]


@pytest.mark.parametrize("files", [["case"], ["case/*"], ["case/**"], ["."]])
def test_a_template_a_copy_and_the_results_in_a_listed_folder_are_the_runs_own(files):
    write("case/mesh", "case/state")
    write("case/deck", text="{{ x }}")
    write("case/out", text="7")
    own = {"templates": ["case/deck"], "copy": ["case/state"], "results": "case/out"}
    code = code_of("true", files=files, **own)
    assert prepared(code) == {
        "case": "folder",
        "case/mesh": "-> HOME/case/mesh",
        "case/state": "case/state",
        "case/deck": "0.5",
    }
    with pytest.raises(ProgramError, match=r"left no (case/)?out"):
        code.run(POINT, 1)


def test_nothing_is_written_or_read_through_a_link_to_a_folder():
    write("case/0.orig/U.j2", text="{{ x }}")
    write("case/0.orig/out", "case/0.orig/U")
    Path("case/0").symlink_to("0.orig")
    before = contents("case")
    made = prepared(code_of(files=["case"], templates=["case/0/U.j2"], results="case/0/out"))
    assert {name: made[name] for name in made if name.startswith("case/0/")} == {"case/0/U": "0.5"}
    assert contents("case") == before


def test_a_template_and_a_copy_stay_in_a_folder_that_is_listed_from_elsewhere(monkeypatch):
    write("base/case/mesh", "base/case/state", "work/unused")
    write("base/case/deck.j2", text="{{ x }}")
    monkeypatch.chdir("work")
    case = Path("../base/case")
    made = prepared(code_of(files=[case], templates=[case / "deck.j2"], copy=[case / "state"]))
    assert made.keys() == {"deck", "case", "case/deck", "case/mesh", "case/state"}
    assert (made["case/deck"], made["case/state"]) == ("0.5", "base/case/state")


@pytest.mark.parametrize("key", ["files", "copy"])
def test_a_stale_file_is_not_read_in_a_run_from_before_results_named_it(key):
    write("case/old", "case/new", text="7")
    _, folder, _ = code_of("rm case/new; echo 80 > case/new; echo 1", **{key: ["case"]}).run(
        POINT, 1
    )
    assert code_of(results="case/new", **{key: ["case"]}).read(folder).values == 80
    with pytest.raises(ProgramError, match="case/old is your own file"):
        code_of(results="case/old", **{key: ["case"]}).read(folder)


@pytest.mark.parametrize("files", [["."], ["case"], ["**/*.dat"]])
def test_the_runs_are_no_part_of_a_listed_folder_that_holds_them(files):
    write("case/mesh.dat")
    first = code_of(files=files, output=Path("case/runs"))
    write("case/runs/run-0001/mesh.dat", "bls-runs/a/mesh.dat")
    if files == ["."]:
        write("other-runs/log/journal.jsonl")
        write("s.zarr/zarr.json", text='{"attributes": {"study": "", "format_version": 1}}')
    later = code_of(files=files, output=Path("case/runs"))
    assert later.files == first.files
    assert prepared(later) == {"case": "folder", "case/mesh.dat": "-> HOME/case/mesh.dat"}


def test_a_copy_is_writable_and_keeps_its_executable_bit_and_the_inner_entry_wins():
    write("case/run.sh", "case/big/mesh", "a.dat")
    Path("case/run.sh").chmod(0o555)
    Path("a.dat").chmod(0o444)
    code = code_of(copy=["case", "*.dat"], files=["case/big", "a.dat"])
    folder = code.new_folder()
    code.prepare(POINT, folder)
    modes = [(folder / name).lstat().st_mode for name in ("case/run.sh", "a.dat")]
    assert modes == [0o100755, 0o100644]
    assert (folder / "case/big/mesh").is_symlink()


def test_a_wrapper_in_a_listed_folder_still_finds_what_is_not_listed():
    write("bin/wrapper", text='#!/bin/sh\ncat "${0%/*}/../lib/constant"\n')
    write("lib/constant", text="7\n")
    Path("bin/wrapper").chmod(0o755)
    result, _, _ = code_of(command=["bin/wrapper", "{{ x }}"], files=["bin"]).run(POINT, 1)
    assert result.values == 7


@pytest.mark.parametrize(
    "settings", [{"files": ["case"], "templates": ["case/deck"]}, {"copy": ["case/Allrun"]}]
)
def test_a_script_that_goes_to_its_own_folder_stays_in_its_run(settings):
    write("case/Allrun", text='#!/bin/sh\ncd "${0%/*}"\necho $1 > mesh\ncat mesh\n')
    write("case/deck", text="{{ x }}")
    Path("case/Allrun").chmod(0o755)
    result, folder, _ = code_of(command=["case/Allrun", "{{ x }}"], **settings).run(POINT, 1)
    assert (result.values, sorted(os.listdir("case"))) == (0.5, ["Allrun", "deck"])
    assert (folder / "case/mesh").is_file()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"copy": ["absent"]}, "copy: there is no absent"),
        ({"copy": ["sh"]}, "copy: there is no sh"),
        ({"copy": 3}, "copy must be a list"),
        ({"copy": ["mesh"], "results": "mesh"}, "each run has a mesh of its own"),
        ({"files": ["mesh"], "results": "mesh/out"}, "each run has a mesh/out of its own"),
        ({"files": ["mesh", "../mesh"]}, "would both be mesh"),
        ({"files": [".."]}, "lies above the problem"),
        ({"delimiters": "<<"}, "delimiters must be two strings"),
    ],
)
def test_a_faulty_list_is_named(settings, words, monkeypatch):
    write("mesh", "work/mesh")
    monkeypatch.chdir("work")
    with pytest.raises(ValueError, match=words):
        checked(**settings)


def test_very_many_files_warn_and_then_are_refused(monkeypatch):
    write(*(f"case/{k}" for k in range(9)))
    monkeypatch.setattr(listed_files, "_MANY_FILES", 8)
    assert [each.code for each in checked(files=["case"])[1]] == ["many_files"]
    monkeypatch.setattr(listed_files, "MAX_FILES", 8)
    with pytest.raises(ValueError, match="with case, a run would get more than 8 files"):
        checked(files=["case"])


def digests(code):
    return {file.name: file.digest for file in code.files} | code.digests


def test_digests_are_those_of_release_0_3_whether_an_entry_is_linked_or_copied():
    write_case()
    entries = ["case", "case/a*", "far/**"]
    linked = digests(code_of(files=entries))
    assert [linked[name][:12] for name in entries] == [
        "9f6de0610ebf",
        "ca3c2af30248",
        "6981f85c6899",
    ]
    assert digests(code_of(copy=entries, delimiters=["{{", "}}"])) == linked
    assert digests(code_of(files=entries, copy=["case/mesh"])).items() > linked.items()
    assert digests(code_of(files=entries, results="case/mesh"))["case"] == linked["case"]


def test_other_delimiters_change_the_stored_parts_of_a_program():
    write("deck", text="<< x >> {{ x }}")
    usual, _ = checked(templates=["deck"])
    angled, _ = checked(templates=["deck"], delimiters=["<<", ">>"])
    assert (prepared(usual)["deck"], prepared(angled)["deck"]) == ("<< x >> 0.5", "0.5 {{ x }}")
    assert usual.digests["deck"] != angled.digests["deck"]
    assert usual.digest != angled.digest


def test_a_program_keeps_the_digest_of_release_0_3_unless_it_has_a_newer_argument():
    settings = [{}, {"copy": ["b"]}, {"copy": ["c"]}, {"delimiters": ("<<", ">>")}]
    found = [fingerprint(Program(["echo", "{{ x }}"], files=["a"], **each))[0] for each in settings]
    assert found[0].startswith("b94af93722e385aeb48bb8c3")
    assert len(set(found)) == 4


@pytest.mark.parametrize("seed", range(25))
def test_a_run_sees_what_the_user_sees_and_its_new_files_stay_its_own(seed):
    rng = np.random.default_rng(seed)
    folders = [Path("case"), Path("far")]
    files = [Path("case/f"), Path("far/f")]
    write(*map(str, files))
    for k in range(20):
        path = rng.choice(folders) / rng.choice([f"n{k}", f".n{k}", f"n {k}.x"])
        kind = rng.integers(3)
        if kind == 0:
            path.mkdir()
            folders.append(path)
        elif kind == 1:
            write(str(path))
            files.append(path)
        else:
            path.symlink_to(os.path.relpath(rng.choice(folders + files), path.parent))
    code, diagnostics = checked(**{rng.choice(["files", "copy"]): ["case"]})
    assert code.files == declared_files("files", ["case"], Path.cwd())
    run = code.new_folder()
    code.prepare(POINT, run)
    before = contents("case"), contents("far")
    left_out = tuple(each.message.partition("get ")[2].partition(":")[0] for each in diagnostics)
    waiting = [Path("case")]
    while waiting:
        path = waiting.pop()
        if not (run / path).exists():
            assert str((run / path).resolve().relative_to(run)) in left_out
        elif path.is_file():
            assert (run / path).read_text() == path.read_text()
        else:
            (run / path / "new").touch()
            waiting += path.iterdir() if len(path.parts) < 5 else ()
    assert (contents("case"), contents("far")) == before


@pytest.mark.parametrize(
    "script",
    [
        "echo more >> case/mesh; echo 1",
        "printf CASE/MESH > case/mesh; echo 1",
        "touch -r case/mesh time; printf CASE/MESH > case/mesh; touch -r time case/mesh; echo 1",
        'rm "$(readlink case/mesh)"; echo 1',
        "echo 2 > case/mesh; exit 1",
    ],
)
def test_a_write_through_a_link_stops_that_run_and_the_next(script):
    write("case/mesh", "case/other")
    code = code_of(script, files=["case"])
    for number in 1, 2:
        with pytest.raises(
            FatalRunError, match=r"^case/mesh .*Restore the file.*list it under copy"
        ):
            code.run(POINT, number)
    assert len(list(Path("bls-runs").glob("*/stdout.txt"))) == 1


@pytest.mark.parametrize(
    "script", ["rm mesh; echo 2 > mesh", "sed -i s/m/M/ mesh", "mv mesh old", "echo 2 > state"]
)
def test_a_run_may_replace_its_own_link_and_change_its_own_copy(script):
    write("mesh", "state")
    result, _, diagnostics = code_of(f"{script}; echo 1", files="mesh", copy="state").run(POINT, 1)
    assert (result.values, diagnostics) == (1, [])
    assert (Path("mesh").read_text(), Path("state").read_text()) == ("mesh", "state")


def test_a_change_that_a_run_undoes_is_a_doubt_and_a_changed_original_stops_the_copying():
    write("mesh", "state")
    script = "sleep 0.02; echo 2 > mesh; printf mesh > mesh; echo 1"
    code = code_of(script, files="mesh", copy="state")
    assert [each.code for each in code.run(POINT, 1).diagnostics] == ["touched_file"]
    write("state", text="STATE")
    with pytest.raises(FatalRunError, match="state has changed since this launch began"):
        code.run(POINT, 2)


def test_a_file_that_a_script_adds_to_the_users_folder_is_a_doubt_unless_the_script_is_copied():
    write("case/run.sh", text='cd "$(dirname "$(realpath "$0")")"; touch mesh .swap; echo 1')
    settings = {"command": ["sh", "case/run.sh", "{{ x }}"], "files": ["case"]}
    assert code_of(copy=["case/run.sh"], **settings).run(POINT, 1).diagnostics == []
    (diagnostic,) = code_of(**settings).run(POINT, 1).diagnostics
    assert "case/mesh appeared in your own folder" in diagnostic.message


def test_a_run_that_nothing_watched_counts_only_if_its_links_are_untouched():
    write("mesh")
    code = code_of(files="mesh")
    _, folder, _ = code.run(POINT, 1)
    assert code.tree.is_untouched_since_built(folder)
    subprocess.run("sleep 0.02; echo 2 > mesh; printf mesh > mesh", shell=True, check=True)
    assert not code.tree.is_untouched_since_built(folder)


def write_problem(script, settings):
    write("solve.sh", text=script.replace("HOME", str(Path.cwd())))
    command = 'command = ["sh", "solve.sh", "{{ x }}", "{{ run }}"]'
    write(
        "sim.toml", text=f"[problem]\n{command}\n{settings}\ninputs.x = {{ low = 0, high = 1 }}\n"
    )


@pytest.fixture
def learn(bls, client):
    return lambda *more: bls("learn", "sim.toml", "--scheduler", client.scheduler.address, *more)


@pytest.mark.slow
def test_twelve_runs_that_write_a_mesh_into_a_listed_folder_each_read_their_own(learn):
    write("constant/transport", text="1")
    write("constant/shape", text="{{ x }}")
    script = (
        "[ -d constant/polyMesh ] ||\n"
        "  { mkdir constant/polyMesh; cp constant/shape constant/polyMesh/points; }\n"
        "cat constant/polyMesh/points\n"
    )
    write_problem(script, 'files = ["constant"]\ntemplates = ["constant/shape"]')
    before = contents("constant")
    for budget in 8, 12:
        status, _, err = learn("--budget", budget, "-o", "constant/runs")
        assert status == 0, err
    table = rows("done", "constant/runs")
    assert len(table) == 12
    assert [row["y"] for row in table] == [row["x"] for row in table]
    shutil.rmtree("constant/runs")
    assert contents("constant") == before


@pytest.mark.slow
def test_the_last_run_changes_a_file_and_the_advice_mends_it(learn):
    write("case/state", text="1\n")
    # Run 6 changes the file while run 5 is under way.
    script = (
        'wait_for() { for k in $(seq 600); do [ -e "$1" ] || sleep 0.05; done; }\n'
        "[ $2 = 6 ] && { wait_for HOME/began; echo 2 > case/state; touch HOME/wrote; }\n"
        "[ $2 = 5 ] && { touch HOME/began; wait_for HOME/wrote; }\n"
        "echo $1 $(cat case/state)\n"
    )
    write_problem(script, 'files = ["case"]')
    assert learn("--budget", 4)[0] == 0
    status, _, err = learn("--budget", 6)
    assert (status, "case/state has changed" in err, "under copy" in err) == (1, True, True)
    assert [row["status"] for row in rows()] == ["done"] * 4 + ["pending"] * 2
    write("case/state", text="1\n")
    write_problem(script, 'copy = ["case"]')
    assert learn("--budget", 6)[0] == 0
    assert [float(row["y2"]) for row in rows("done")] == [1, 1, 1, 1, 1, 2]
    assert Path("case/state").read_text() == "1\n"


def test_a_changed_file_stops_evaluate_and_a_study_and_fails_no_trial(client, run):
    program = Program(["sh", "-c", "echo {{ x1 }} > mesh; cat mesh"], files=["mesh"])
    write("mesh")
    with pytest.raises(RuntimeError, match=r"mesh has changed.*under copy") as caught:
        blsflow.evaluate(program, [1, 2, 3], client=client)
    assert np.isnan(caught.value.values).all()
    write("mesh")
    sweep = {"degree": 1, "method": "owls", "n": 3, "n_test": 0}
    with pytest.raises(RuntimeError, match=r"mesh has changed.*under copy"):
        run(blsflow.Study(function=program, inputs=UNIT, sweep=sweep, trials=4))
    assert not blsflow.open_results("out.zarr").status.any()


@pytest.mark.slow
def test_a_change_by_a_run_that_then_times_out_stops_the_work_too(client, run):
    program = Program(["sh", "-c", "echo {{ x1 }} > mesh; sleep 99"], files=["mesh"])
    write("mesh")
    with pytest.raises(RuntimeError, match="mesh has changed"):
        blsflow.evaluate(program, [1], timeout=1, client=client)
    write("mesh")
    sweep = {"degree": 1, "method": "owls", "n": 3, "n_test": 0}
    with pytest.raises(RuntimeError, match="mesh has changed"):
        run(blsflow.Study(function=program, inputs=UNIT, sweep=sweep, trials=1, timeout=1))
