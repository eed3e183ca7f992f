"""Stores that were damaged, copied, zipped, taken over, or are out of the workers' sight."""

import inspect
import json
import ntpath
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from harness import assert_same_values, local_s3, run_or_copy, started, write_model, write_study
from zarr.buffer import default_buffer_prototype
from zarr.core import codec_pipeline
from zarr.core.sync import sync

import blscore
import blsflow
from blsflow._store.location import GuardedStore, Location, local_path, relative_key
from blsflow._store.lock import LEASE, WriterLock
from blsflow._store.results import read_results

RICH = {"top": "record = ['points', 'best_error']", "rest": "budget = 9"}


def cut(file):
    Path(file).write_bytes(Path(file).read_bytes()[:20])


DAMAGE = {
    "a chunk removed": lambda: shutil.rmtree("out.zarr/error/c"),
    "an array removed": lambda: shutil.rmtree("out.zarr/best_error"),
    "a chunk cut": lambda: cut("out.zarr/n/c/0/0/0"),
    "a chunk emptied": lambda: Path("out.zarr/points/c/1/0/0/0/0").write_bytes(b""),
    "the status cut": lambda: cut("out.zarr/status/c/0/0/0"),
}


@pytest.mark.parametrize(
    "name",
    [
        name if name == "a chunk cut" else pytest.param(name, marks=pytest.mark.slow)
        for name in DAMAGE
    ],
)
def test_every_reader_notices_damage_and_a_run_mends_it(run, bls, name):
    whole = run_or_copy(run, **RICH)
    DAMAGE[name]()
    with pytest.warns(blscore.BlsWarning, match="is damaged"):
        seen = blsflow.open_results("out.zarr").load()
    assert [diagnostic.code for diagnostic in read_results("out.zarr")[1]] == ["damaged"]
    assert (seen.status == 0).any()
    assert (seen.z.notnull() == (seen.status == 1)).all()
    status, out, _ = bls("status", "out.zarr")
    assert (status, "(damaged" in out) == (1, True)
    assert bls("summary", "out.zarr")[0] == 2
    bls("report", "out.zarr")
    assert "is damaged" in Path("report.html").read_text("utf-8")
    assert_same_values(run("study.toml"), whole)
    assert_same_values(xr.open_zarr("out.zarr").load(), whole)


@pytest.mark.parametrize("key", ["degree/c/0", "method/c/0", "m/c/0", "delta/c/0", "trial/c/0"])
@pytest.mark.slow
def test_a_lost_coordinate_is_refused_and_then_restored_without_recomputing(run, key):
    whole = run_or_copy(run)
    cut(f"out.zarr/{key}")
    with pytest.raises(ValueError, match="damaged"):
        blsflow.open_results("out.zarr")
    xr.testing.assert_equal(run("study.toml"), whole)


@pytest.mark.parametrize("key", ["zarr.json", "degree/c/0"])
@pytest.mark.slow
def test_late_metadata_from_a_driver_that_lost_its_lease_mislabels_nothing(run, key):
    run(write_study(degree=[2]))
    shutil.copytree("out.zarr", "stale.zarr")
    run(write_study(degree=[2, 6]), "stale.zarr")
    run(write_study(degree=[2, 8, 6]))
    shutil.copy(f"stale.zarr/{key}", f"out.zarr/{key}")
    with pytest.raises(ValueError, match="damaged"):
        blsflow.open_results("out.zarr")
    assert_same_values(run("study.toml"), run("study.toml", "fresh.zarr"))


@pytest.mark.slow
def test_results_are_read_where_they_were_opened(client):
    """Only this process can see a store in memory."""
    study, store = blsflow.Study.from_file(write_study()), "memory://stores/hidden.zarr"
    script = f"""if True:
        import blsflow, distributed
        with distributed.Client({client.scheduler.address!r}):
            results = blsflow.run(blsflow.Study.from_file("study.toml"), {store!r})
            print(results.error.values.tolist())
    """
    printed = subprocess.check_output([sys.executable, "-c", script])
    expected = blsflow.run(study, "out.zarr", client=client)
    assert json.loads(printed) == expected.error.values.tolist()
    opened = blsflow.open_results("out.zarr")
    shutil.rmtree("out.zarr/z/c")
    with pytest.raises(ValueError, match="damaged since"):
        opened.z.load()
    blsflow.run(study, "out.zarr", client=client, overwrite=True)
    with pytest.raises(ValueError, match="replaced"):
        opened.n.load()


@pytest.mark.slow
def test_overwrite_replaces_only_a_store_and_failures_need_none(run, bls):
    Path("folder").mkdir()
    Path("folder/thesis.tex").touch()
    assert bls("run", write_study(), "-o", "folder", "--overwrite")[0] == 2
    assert bls("run", write_study(function=write_model("return 1 / 0"), trials=1))[0] == 1
    assert bls("run", write_study(function=write_model("return x[:, 0]"), **RICH))[0] == 0
    Path("small.zarr/notes.txt").write_text("mine")
    assert bls("run", write_study(degree=[3], seed=5), "--overwrite")[0] == 0
    assert_same_values(xr.open_zarr("small.zarr").load(), run("study.toml"))
    assert Path("small.zarr/notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_a_dry_run_counts_what_is_lacking_and_writes_nothing(bls):
    status, out, _ = bls("run", write_study(), "--dry-run")
    assert (status, "24 trials to run" in out, os.listdir()) == (0, True, ["study.toml"])
    bls("run", "study.toml")
    out = bls("run", write_study(degree=[2, 4, 5], trials=5000), "--dry-run")[1]
    assert "29,976 trials to run" in out
    bls("run", write_study(method=["owls"], trials=3000), "-o", "large.zarr")
    size = sum(file.stat().st_size for file in Path("large.zarr").rglob("*") if file.is_file())
    stated = bls("run", "study.toml", "--dry-run", "-o", "large.zarr")[1].split()[-2]
    assert float(stated) * 1e6 == pytest.approx(size, rel=0.5)


@pytest.mark.parametrize("inside", [False, True])
def test_a_zipped_store_opens_by_its_name(run, bls, inside):
    whole = run_or_copy(run)
    shutil.make_archive("s", "zip", *((".", "out.zarr") if inside else ("out.zarr",)))
    xr.testing.assert_equal(blsflow.open_results("s.zip"), whole)
    assert bls("status", "s.zip")[0] == 0
    assert "only be read" in bls("run", "study.toml", "-o", "s.zip")[2]


@pytest.mark.parametrize(
    "name", [r"C:\Users\me\s.zarr", "C:/Users/me/s.zarr/", r"\\server\share\s.zarr"]
)
def test_windows_paths_match_the_listings_of_fsspec(name):
    root = local_path(name, ntpath)
    listed = name.replace("\\", "/").rstrip("/") + "/log/lease"
    assert relative_key(root, listed) == "log/lease"


@pytest.fixture(scope="module")
def s3():
    with local_s3() as files:
        yield files


@pytest.mark.xdist_group("s3")
@pytest.mark.slow
def test_s3_has_no_new_bucket_no_stale_listing_and_takes_reports(s3, run, bls):
    status, _, err = bls("run", write_study(), "-o", "s3://resluts/a.zarr")
    assert (status, "no bucket 'resluts'" in err, s3.exists("resluts")) == (2, True, False)
    run("study.toml", "s3://results/all/a.zarr")
    with pytest.raises(ValueError, match="no such store"):
        blsflow.open_results("s3://results/all/b.zarr")
    whole = run("study.toml")
    subprocess.run(
        [
            sys.executable,
            "-c",
            "import s3fs; s3fs.S3FileSystem().put('out.zarr', 'results/all/b.zarr', True)",
        ],
        check=True,
    )
    xr.testing.assert_equal(blsflow.open_results("s3://results/all/b.zarr"), whole)
    assert bls("report", "s3://results/all", "-o", "s3://results/page.html")[0] == 0
    assert b"2 studies" in s3.cat_file("results/page.html")
    assert not list(Path().glob("s3*"))


SLEEPER = """
import os, signal, socket, sys
from zarr.storage import FsspecStore
from blsflow._cli import main

socket.gethostname, write = lambda: "elsewhere", FsspecStore.set

async def late(store, key, value):
    if key.startswith("error/c") and not os.path.exists("slept"):
        open("slept", "w").close()
        os.kill(os.getpid(), signal.SIGSTOP)
    await write(store, key, value)

FsspecStore.set = late
sys.exit(main())
"""


@pytest.mark.xdist_group("s3")
@pytest.mark.slow
def test_a_driver_that_wakes_without_its_lease_stops_and_its_damage_is_mended(
    s3, run, client, monkeypatch
):
    monkeypatch.setattr("blsflow._store.lock._PATIENCE_SECONDS", 1.0)
    store, address = "s3://results/shared.zarr", client.scheduler.address
    arguments = "run", write_study(trials=10), "-o", store, "--scheduler", address
    with started(*arguments, program=("-c", SLEEPER)) as first:
        os.waitpid(first.pid, os.WUNTRACED)
        time.sleep(4)  # long enough for it to notice, as the real patience is
        whole = run("study.toml", store, trials=25)
        first.send_signal(signal.SIGCONT)
        _, err = first.communicate(timeout=60)
    assert (first.returncode, "was taken over" in err) == (1, True)
    with pytest.warns(blscore.BlsWarning, match="lost values"):
        assert np.count_nonzero(blsflow.open_results(store).status) < 100
    assert_same_values(run("study.toml", store, trials=25), whole)


@pytest.mark.parametrize("is_taken_over", [False, True])
def test_a_renewal_that_lands_late_does_not_win_the_store_back(
    is_taken_over, monkeypatch, tmp_path
):
    monkeypatch.setattr("blsflow._store.lock._PATIENCE_SECONDS", 0.0)
    location = Location(f"memory://{tmp_path.name}.zarr")
    with WriterLock(location) as first, first._mutex:  # which holds its renewals back
        first.check()
        renewal = location.read(LEASE)
        if is_taken_over:
            monkeypatch.setattr("socket.gethostname", lambda: "elsewhere")
            WriterLock(location).close()
        location.write(LEASE, renewal)
        first._confirmed_at -= 30  # the time for which it was suspended
        if is_taken_over:
            with pytest.raises(RuntimeError, match="taken over by another launch"):
                first.check()
        else:
            first.check()
    assert (location.files() == []) != is_taken_over


def test_no_way_into_the_store_passes_its_guard():
    """Whatever this version of zarr offers, synchronous or not."""
    inner = zarr.storage.MemoryStore()
    zarr.create_array(inner, name="a", data=np.arange(1.0, 5), fill_value=0)
    buffers = default_buffer_prototype()
    junk, before = buffers.buffer.from_bytes(b"junk"), sync(inner.get("a/c/0", buffers))

    def refuse(key):
        raise PermissionError(key)

    def called(name, *arguments, **options):
        result = getattr(store, name)(*arguments, **options)
        return sync(result) if inspect.isawaitable(result) else result

    store = GuardedStore(inner, refuse)
    writes = {"set": ("a/c/0", junk), "set_if_not_exists": ("b", junk), "delete": ("a/c/0",)}
    writes |= {
        "set_sync": writes["set"],
        "delete_sync": ("a/c/0",),
        "delete_dir": ("a",),
        "clear": (),
    }
    for name in writes.keys() & dir(store):
        with pytest.raises(PermissionError):
            called(name, *writes[name])
    assert sync(inner.get("a/c/0", buffers)) == before
    sync(inner.set("a/c/0", junk))
    for name in {"get", "get_sync"} & set(dir(store)):
        assert called(name, "a/c/0", prototype=buffers) is None
    assert called("get_partial_values", buffers, [("a/c/0", None)]) == [None]


@pytest.mark.skipif(not hasattr(codec_pipeline, "FusedCodecPipeline"), reason="needs a newer zarr")
def test_damage_is_found_and_mended_through_zarrs_synchronous_pipeline(run):
    with zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"}):
        whole = run(write_study())
        cut("out.zarr/n/c/0/0/0")
        with pytest.warns(blscore.BlsWarning, match="lost values"):
            blsflow.open_results("out.zarr")
        assert_same_values(run("study.toml"), whole)
