"""Every output is written whole or not at all, and a failure is one line that names it."""

import errno
import itertools
import os
import stat
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from scanning import assert_whole, files, scan, whole
from zarr.storage import MemoryStore

import jaxpop as jp
from jaxpop.cli import export, main
from jaxpop.files import output_file, write_folder
from jaxpop.scans.store.location import Location
from jaxpop.scans.store.urls import without_file_scheme

posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX's files")
OTHER = {"r": [2.5, 3.2]}


@contextmanager
def size_limit(size):
    """The system itself then fails each write, whichever library makes it."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextmanager
def failing(owner, name, calls, error):
    """The function raises at each of these calls, counted from 0."""
    real, count = getattr(owner, name), itertools.count()

    def function(*arguments):
        if next(count) in calls:
            raise error
        return real(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, function)
        yield


def full_after(written):
    return failing(os, "fsync", range(written, 10**6), OSError(errno.ENOSPC, "No space left"))


def put(path, content=b"new"):
    with output_file(path) as file:
        file.write(content)


@pytest.mark.parametrize("name", ["out.nc", "out.csv", "out.zarr"])
def test_a_result_that_does_not_fit_leaves_the_earlier_one(tmp_path, name):
    export.write(whole().isel(r=slice(2)), tmp_path / name)
    before = files(tmp_path)
    with pytest.raises(OSError, match=f"cannot write .*{name}: a file is larger"), size_limit(900):
        export.write(whole(), tmp_path / name)
    assert files(tmp_path) == before and os.listdir(tmp_path) == [name]


def test_a_picture_that_does_not_fit_is_one_line(tmp_path, capsys):
    export.write(whole(), tmp_path / "a.nc")
    (picture := tmp_path / "a.pdf").write_bytes(b"%PDF-earlier")
    before = files(tmp_path)
    with full_after(0):
        assert main(["plot", str(tmp_path / "a.nc"), "-o", str(picture), "--dpi", "50"]) == 2
    line = f"jaxpop: cannot write {picture}: the disk is full; free some space\n"
    assert capsys.readouterr().err == line and files(tmp_path) == before


@pytest.mark.filterwarnings("ignore:the explorer needs")
@pytest.mark.parametrize("draw", [jp.plot.tongues, jp.plot.explore])
def test_our_figures_are_saved_whole(tmp_path, draw):
    figure = draw(whole()).figure
    (picture := tmp_path / "a.png").write_bytes(b"earlier")
    with pytest.raises(OSError, match=r"cannot write .*a\.png"), full_after(0):
        figure.savefig(tmp_path / "a", dpi=20)
    assert picture.read_bytes() == b"earlier" and os.listdir(tmp_path) == ["a.png"]
    pyplot.close(figure)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_standard_output_is_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "jaxpop", "--help"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, timeout=120)
    line = "jaxpop: cannot write the standard output: the disk is full; free some space\n"
    assert (done.returncode, done.stderr) == (2, line)


@posix
def test_a_link_and_the_permissions_are_kept(tmp_path):
    (real := tmp_path / ("long" * 63)).write_bytes(b"old")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to(real.name)
    put(link)
    assert link.is_symlink() and real.read_bytes() == b"new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


@posix
def test_a_pipe_is_written_to_and_never_read_or_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "out.csv")
    got = []
    reader = threading.Thread(target=lambda: got.append(pipe.read_text()), daemon=True)
    reader.start()
    export.write(whole(), export.file_path(str(pipe), overwrite=False))
    reader.join(60)
    assert pipe.is_fifo() and len(got[0].splitlines()) == 1 + whole().kind.size


@posix
def test_the_standard_output_is_added_to_even_if_it_is_a_file(capfd):
    os.write(1, b"first, ")
    put(Path("/dev/stdout"))
    assert capfd.readouterr().out == "first, new"


def test_a_folder_that_cannot_take_its_name_gives_the_earlier_one_back(tmp_path):
    write_folder(tmp_path / "a", {"b/c": b"old"})
    before = files(tmp_path)
    # The renames are of the file, of the earlier folder, and of the new one.
    with failing(Path, "replace", [2], KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        write_folder(tmp_path / "a", {"d": b"new"})
    assert files(tmp_path) == before and os.listdir(tmp_path) == ["a"]


def test_a_chunk_is_replaced_once_its_reader_has_closed_it(tmp_path):
    (location := Location(tmp_path)).write("c", b"old")
    # Windows refuses for as long as the file is open. Elsewhere only the three failures count.
    reader = (tmp_path / "c").open("rb")
    threading.Timer(0.2, reader.close).start()
    with failing(Path, "replace", range(3), PermissionError(errno.EACCES, "Access is denied")):
        location.write("c", b"new")
    assert location.read("c") == b"new" and os.listdir(tmp_path) == ["c"]


@pytest.mark.parametrize(
    ("url", "on_windows", "elsewhere"),
    [
        ("file:///C:/My%20runs/a.zarr", "C:/My runs/a.zarr", "/C:/My runs/a.zarr"),
        ("FILE://localhost/c|/a.zarr", "c:/a.zarr", "/c|/a.zarr"),
        ("file://C:\\runs\\a.zarr", "C:\\runs\\a.zarr", "C:\\runs\\a.zarr"),
        ("file://server/share/a.zarr", "//server/share/a.zarr", "server/share/a.zarr"),
        ("file:/runs/a.zarr", "/runs/a.zarr", "/runs/a.zarr"),
        ("file://a.zarr", "a.zarr", "a.zarr"),
        ("a%20b.zarr", "a%20b.zarr", "a%20b.zarr"),
    ],
)
def test_a_file_url_names_its_path(url, on_windows, elsewhere):
    assert without_file_scheme(url, is_windows=True) == on_windows
    assert without_file_scheme(url, is_windows=False) == elsewhere


def test_a_url_is_decoded_unless_only_its_literal_path_exists(tmp_path):
    (tmp_path / "50%25").mkdir()
    assert Location((tmp_path / "my é.zarr").as_uri()).folder == tmp_path / "my é.zarr"
    assert Location(f"file://{tmp_path}/50%25/a.zarr").folder == tmp_path / "50%25" / "a.zarr"


def test_an_overwrite_that_has_no_room_changes_nothing(tmp_path):
    scan(tmp_path, axes=OTHER)
    before, names = files(tmp_path), sorted(os.listdir(tmp_path))
    with full_after(5), pytest.raises(OSError, match=r"full\. The earlier result is kept; free"):
        scan(tmp_path, overwrite=True)
    assert files(tmp_path) == before and sorted(os.listdir(tmp_path)) == names


def test_an_overwrite_that_runs_out_of_room_loses_neither_scan(tmp_path):
    earlier = scan(tmp_path, axes=OTHER).load()
    with full_after(70), pytest.raises(OSError, match="so are the finished chunks of the new one"):
        scan(tmp_path, overwrite=True)
    xr.testing.assert_identical(jp.load(tmp_path), earlier)
    with pytest.warns(UserWarning, match="keeps its earlier result until"):
        assert scan(tmp_path, shard="0/2").kind.values[0, 0] == whole().kind.values[0, 0]
    assert_whole(ds := scan(tmp_path))
    assert ds.encoding["run"].kept > 180
    assert set(os.listdir(tmp_path)) == {"zarr.json", *whole().variables}


@pytest.mark.parametrize(
    "place",
    [
        lambda folder: folder,
        pytest.param(lambda folder: f"local://{folder}", marks=pytest.mark.slow),
        pytest.param(lambda folder: f"memory://{uuid.uuid4().hex}", marks=pytest.mark.slow),
        pytest.param(lambda folder: MemoryStore(), marks=pytest.mark.slow),
    ],
    ids=["folder", "fsspec folder", "memory URL", "MemoryStore"],
)
@pytest.mark.parametrize(("step", "call"), [("delete_all", 3), ("move", 0), ("move", 4)])
def test_an_overwrite_stopped_while_it_changes_places_is_completed(tmp_path, place, step, call):
    scan(store := place(tmp_path), axes={"x": [0.3]})
    with failing(Location, step, [call], KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        scan(store, axes=OTHER, overwrite=True)
    ds = scan(store, axes=OTHER)
    assert ds.encoding["run"].computed == 0
    np.testing.assert_array_equal(jp.load(store).period, [1, 2])
    assert {key.split("/")[0] for key in Location(store).keys("")} == {"zarr.json", *ds.variables}
