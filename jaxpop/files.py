"""Writing a file or a folder whole or not at all.

The content goes to a draft beside its place, reaches the disk, and only then takes the name.
"""

import errno
import os
import shutil
import stat
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

Result = TypeVar("Result")

#: Ends the name of what is being written, or was when its writer was killed.
PARTIAL = ".partial"
#: The pattern of a draft's name.
DRAFTS = f"*.{'?' * 32}{PARTIAL}"
#: Seconds between attempts, 2.5 in all. A reader or a virus scanner soon closes a file.
_PAUSES = (0.001, 0.004, 0.015, 0.03, 0.05, *[0.1] * 24)


@contextmanager
def output_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file that a user named. An error is one line, and leaves what was there.

    A link is followed. A pipe or a device cannot be replaced, so it is written to directly.
    """
    with _reporting(path):
        if (descriptor := _standard_stream(path)) is not None:
            opened = open(os.dup(descriptor), "wb")  # noqa: SIM115
        elif is_stream(path):
            opened = path.open("wb")
        else:
            with drafted(_writable(path)) as file:
                yield file
            return
        with opened:
            yield opened


def write_folder(path: Path, files: Mapping[str, bytes]) -> None:
    """Put a folder of these files in the place of whatever is at `path`."""
    with _reporting(path):
        path = _writable(path)
        draft, earlier = _draft_name(path), _draft_name(path)
        try:
            draft.mkdir()
            if path.is_dir():
                _copy_permissions(path, draft)
            for key, content in files.items():
                (draft / key).parent.mkdir(parents=True, exist_ok=True)
                with drafted(draft / key) as file:
                    file.write(content)
            if path.exists():  # A folder cannot take another's place in one step.
                rename(path, earlier)
            rename(draft, path)
        finally:
            if earlier.exists() and not path.exists():
                rename(earlier, path)
            _discard(draft)
            _discard(earlier)


@contextmanager
def drafted(path: Path, replace: bool = True) -> Iterator[BinaryIO]:
    """Open a file that appears at `path` once it is whole, or else is removed."""
    draft = _draft_name(path)
    try:
        with draft.open("xb") as file:
            _copy_permissions(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace:
            rename(draft, path)
        else:
            _name_if_free(draft, path)
    finally:
        _discard(draft)


def rename(source: Path, target: Path) -> None:
    retried(lambda: source.replace(target))


def retried(action: Callable[[], Result]) -> Result:
    """Call `action` until it is allowed: Windows will not replace or remove an open file."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def is_stream(path: Path) -> bool:
    """Return whether this is a pipe, a device or our own output, where nothing is replaced."""
    return path.is_fifo() or path.is_char_device() or _standard_stream(path) is not None


@contextmanager
def _reporting(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritten(name, error) from error


def unwritten(name: object, error: OSError) -> OSError:
    """Return the error as one line that names the file, the cause and the remedy."""
    cause, remedy = diagnosis(error)
    return explained(error, f"cannot write {name}: {cause}; {remedy}")


def explained(error: OSError, message: str) -> OSError:
    """Return an error of the same number, and so of the same class, with this message."""
    return OSError(error.errno, message) if error.errno else OSError(message)


def is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def diagnosis(error: OSError) -> tuple[str, str]:
    """Return the cause of a failure to write, and its remedy."""
    if error.errno == errno.EFBIG:
        return "a file is larger than the system allows", "raise that limit"
    if is_full(error):
        return "the disk is full", "free some space"
    cause = " ".join((error.strerror or str(error)).split())
    if isinstance(error, PermissionError):
        return cause, "check the permissions, and close any program that has it open"
    return cause, "check the path and its disk"


def _standard_stream(path: Path) -> int | None:
    """Return 1 or 2 if the path is our own output, which a shell may have sent to a plain file."""
    for descriptor in (1, 2):
        with suppress(OSError):
            found = os.fstat(descriptor)
            if found.st_ino and os.path.samestat(path.stat(), found):
                return descriptor
    return None


def _writable(path: Path) -> Path:
    """Return where any links lead. Renaming alone would replace even a read-only file."""
    path = Path(os.path.realpath(path))
    if path.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only")
    return path


def _draft_name(path: Path) -> Path:
    # The name itself may be as long as the file system allows.
    return path.with_name(f".{path.name[:32]}.{uuid.uuid4().hex}{PARTIAL}")


def _copy_permissions(earlier: Path, draft: Path) -> None:
    """Copy the owner and mode as far as is allowed: only root can give a file away."""
    try:
        status = earlier.stat()
    except OSError:
        return
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(status.st_mode))


def _name_if_free(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # Of several processes only one can succeed, even over NFS.
    except FileExistsError:
        pass
    except OSError:
        if not path.exists():  # The file system has no hard links.
            rename(draft, path)


def _discard(path: Path) -> None:
    """Remove a file or folder quietly, so as not to hide the error that led here."""
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
