"""No finished work is lost, and nothing unfinished or foreign is taken for it."""

import contextlib
import errno
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scanning
from scanning import AXES, assert_right_or_pending, assert_whole, files, scan, wait_until, whole

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.scans.store.results import open_result

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "scan.zarr"
    assert_whole(scan(path))
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "scan.zarr")


def scan_until_killed(path, moment):
    """Moments are counted in calls to the file system, so that any machine meets them all."""
    calls = itertools.count(1)

    def hook(event, arguments):
        is_writing = event in ("open", "os.rename", "os.link", "os.remove")
        if is_writing and str(arguments[0]).endswith(".partial") and next(calls) >= moment:
            scanning.die()

    sys.addaudithook(hook)
    scan(path)


def contents(folder):
    return {key: content for key, (content, _) in files(folder).items()}


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_scan_killed_again_and_again_ends_as_if_it_never_was(seed, original, tmp_path):
    random, path = np.random.default_rng(seed), tmp_path / "scan.zarr"
    # A file takes three calls, and a chunk ten files. Two kills fall in the store's creation.
    moments = itertools.chain([2, random.integers(4, 30)], random.integers(1, 80, 200))
    kills, wanted = 0, contents(original)
    while status := scanning.status(scanning.started(scan_until_killed, path, next(moments))):
        assert status == scanning.KILLED
        kills, found = kills + 1, contents(path)
        for marker in (key for key in wanted if key.startswith("kind/c/") and key in found):
            chunk = [key for key in wanted if key.endswith(marker.removeprefix("kind"))]
            assert len(chunk) == len(whole()) and all(found[key] == wanted[key] for key in chunk)
    assert kills >= 8
    assert contents(path) == wanted


@slow
def test_the_command_killed_at_random_times_ends_as_if_it_never_was(tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "killed.zarr"
    words = ["scan", "logistic", "r=2.8:4:1024", "x=0.1:0.9:1024", "--max-steps", "256", "-q"]
    for _ in range(5):
        before = len(list(path.glob("kind/c/*/*")))
        process = subprocess.Popen([sys.executable, "-m", "jaxpop", *words, "-o", path])
        wait_until(
            lambda n=before, p=process: (
                len(list(path.glob("kind/c/*/*"))) > n or p.poll() is not None
            )
        )
        time.sleep(random.uniform(0, 0.2))
        process.kill()
        assert process.wait() in (0, scanning.KILLED if os.name == "posix" else 1)
    for each in (path, tmp_path / "spared.zarr"):
        assert main([*words, "-o", str(each)]) == 0
    assert contents(path) == contents(tmp_path / "spared.zarr")


def test_only_what_is_missing_is_computed(store):
    before = files(store)
    assert scan(store).encoding["run"][1:] == (0, 330)
    assert files(store) == before

    (store / "kind/c/2/0").unlink()
    with pytest.warns(UserWarning, match="not finished: 48 points are pending"):
        assert_right_or_pending(jp.load(store))
    assert_whole(ds := scan(store))
    assert ds.encoding["run"][1:] == (48, 282)
    assert {key[-4:] for key, file in files(store).items() if file != before[key]} == {"/2/0"}


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": lambda path: path.write_bytes(
        bytes(b ^ (k == 20) for k, b in enumerate(path.read_bytes()))
    ),
}


@pytest.mark.parametrize(
    ("key", "damage"),
    [*(("lyapunov/c/3/1", name) for name in DAMAGE), ("kind/c/3/1", "truncated")],
)
def test_a_damaged_chunk_is_named_and_computed_again(store, key, damage):
    DAMAGE[damage](store / key)
    with pytest.raises(ValueError, match=f"{key} is .*run the same scan again"):
        jp.load(store).load()
    with pytest.warns(UserWarning, match=key):
        assert_whole(ds := scan(store))
    assert ds.encoding["run"].computed == 30


def test_damaged_axes_and_metadata_are_restored(store):
    DAMAGE["missing"](store / "r/c/0")
    DAMAGE["truncated"](store / "period/zarr.json")
    with pytest.raises(ValueError, match="r/c/0 is missing"):
        jp.load(store)
    assert_whole(scan(store))
    assert json.loads((store / "period/zarr.json").read_text())["data_type"] == "int32"


def edited_logistic():
    return jp.Map(lambda s, p: p.r * s.x * (1.01 - s.x), state={"x": 0.2}, params={"r": 3.0})


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": jp.models.ricker()}, "the model is logistic in the store, and ricker now"),
        ({"model": edited_logistic().renamed("logistic")}, "the code of the model logistic"),
        ({"axes": AXES | {"r": AXES["r"][:-1]}}, "axis r has 30 values .* and 29 values"),
        ({"axes": AXES | {"x": np.geomspace(0.1, 0.9, 11)}}, "axis x .* other values between"),
        ({"axes": dict(reversed(AXES.items()))}, "list of axes"),
        ({"criteria": {"max_steps": 5000}}, "max_steps is 4096 in the store, and 5000 now"),
        ({"precision": "float32"}, "precision is float64 in the store, and float32 now"),
    ],
)
def test_another_scan_is_refused_with_the_difference_named(store, change, named):
    before = files(store)
    with pytest.raises(ValueError, match=f"left untouched: .*{named}"):
        scan(store, **change)
    assert files(store) == before


def test_another_start_or_parameter_is_refused(tmp_path):
    def attempt(x=0.3, k=2.0, rule=lambda p: p.k * p.a):
        setting = {"params": {"k": k, "r": rule}, "initial": {"x": x}}
        return scan(tmp_path, axes={"a": [1.5, 1.6]}, **setting)

    attempt()
    assert attempt(rule=lambda q: q.k * q.a).encoding["run"].computed == 0
    with pytest.raises(ValueError, match=r"\(start\) of x is 0.3 in the store, and 0.4 now"):
        attempt(x=0.4)
    with pytest.raises(ValueError, match=r"parameter k is 2\.0 in the store, and 2\.1 now"):
        attempt(k=2.1)
    with pytest.raises(ValueError, match=r"parameter r is k \* a in the store, and k \+ a now"):
        attempt(rule=lambda p: p.k + p.a)


def test_overwrite_replaces_a_result_and_keeps_what_else_is_there(store):
    (store / "notes.txt").write_text("mine")
    stale = jp.load(store)
    ds = scan(store, axes={"r": [2.5, 3.2]}, overwrite=True)
    assert ds.period.values.tolist() == [1, 2]
    assert (store / "notes.txt").read_text() == "mine" and not (store / "x").exists()
    with pytest.raises(ValueError, match="replaced after it was opened"):
        stale.load()


@pytest.mark.parametrize("name", ["folder", "file", "other.zarr"])
def test_overwrite_replaces_nothing_but_a_result(tmp_path, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "thesis.tex").write_text("mine")
    (tmp_path / "file").write_text("mine")
    whole().drop_attrs().to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = files(tmp_path)
    with pytest.raises(ValueError, match="not a jaxpop result, and was left untouched"):
        scan(tmp_path / name, overwrite=True)
    assert files(tmp_path) == before


@pytest.mark.parametrize("room", [0, 5, 70])
def test_a_full_disk_is_explained_and_the_scan_resumes(tmp_path, monkeypatch, room):
    written = itertools.count()

    def fsync(descriptor):
        if next(written) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    whole()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"the disk is full.*run the same scan again") as caught:
            scan(tmp_path)
    assert caught.value.errno == errno.ENOSPC
    assert_whole(ds := scan(tmp_path))
    assert (ds.encoding["run"].kept > 0) == (room == 70)


@pytest.mark.skipif(os.name != "posix", reason="it needs POSIX's signals")
@pytest.mark.slow
def test_a_running_scan_can_be_looked_at_and_interrupted(tmp_path, capsys):
    whole()
    path, picture = tmp_path / "vast.zarr", tmp_path / "so-far.png"
    words = ["scan", "logistic", "r=2.8:4:30000", "x=0.1:0.9:30000", "--max-steps", "512"]
    # A test run in the background ignores Ctrl-C, and its children would too.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    command = [sys.executable, "-m", "jaxpop", *words, "-o", path, "-q"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, handler)
    try:
        wait_until(lambda: (path / "kind/c/0/0").exists() or process.poll() is not None)
        process.send_signal(signal.SIGSTOP)  # It stays mid-run, and leaves the cores to us.
        corner = ["r=2.8:2.84", "x=0.1:0.13"]
        assert main(["plot", str(path), *corner, "-o", str(picture), "--dpi", "50"]) == 0
        assert "points are pending" in capsys.readouterr().out and picture.exists()
        process.send_signal(signal.SIGCONT)
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=scanning.PATIENCE)[1]
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
    assert process.returncode == 130 and "Traceback" not in said
    assert f"Finished chunks are kept in {path}; to resume, run the same command again" in said
    assert open_result(path).period[0, 0] == 1


def test_info_counts_what_is_pending(store, capsys):
    (store / "kind/c/0/0").unlink()
    assert main(["info", str(store), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kinds"]["pending"] == 48
    assert main(["info", str(store)]) == 0
    assert "not finished" in capsys.readouterr().out


def overwrite_until_killed(path, moment):
    """Moments are counted in the removals and renames that put the new scan in place."""
    calls = itertools.count(1)

    def hook(event, arguments):
        is_change = event in ("shutil.rmtree", "os.rename")
        is_chunk = is_change and re.search(r"\.\w{32}\.partial$", str(arguments[0]))
        if is_change and not is_chunk and next(calls) >= moment:
            scanning.die()

    sys.addaudithook(hook)
    scan(path, overwrite=True)


@slow
@pytest.mark.parametrize("moment", [1, 5, 12, 13, 14, 20, 25])
def test_an_overwrite_killed_as_it_changes_places_loses_no_work(moment, original, tmp_path):
    scan(tmp_path, axes={"r": [2.5, 3.2]})
    killed = scanning.started(overwrite_until_killed, tmp_path, moment)
    assert scanning.status(killed) == scanning.KILLED
    assert scan(tmp_path).encoding["run"].computed == 0
    assert contents(tmp_path) == contents(original)
