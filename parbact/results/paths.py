"""Output files: their names, the claim that keeps two jobs from writing the same one, and their rows as CSV."""

import csv
import ctypes
import errno
import fcntl
import itertools
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ..case.needs import size_text
from ..errors import InputError, RunError

# MERGED: Asking the file system for space and for safety, and putting its refusals into words.

# Not posix_fallocate: where the file system cannot reserve space, glibc makes up for it by writing to every block.
_fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)


def claim_space(path: Path) -> None:
    """Take the disk space now, if the file system can do that, so that a full disk shows before the work is done."""
    with path.open("r+b") as file:
        start = ctypes.c_int64(0)
        size = ctypes.c_int64(path.stat().st_size)
        while _fallocate and _fallocate(file.fileno(), 0, start, size):
            number = ctypes.get_errno()
            if number in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
                return
            if number != errno.EINTR:
                raise OSError(number, os.strerror(number))


def make_durable(path: Path) -> None:
    """Force a file or a folder to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def cause_of(error: Exception) -> str:
    """Say in a few words why a write failed. HDF5's own account of a system error runs to several lines."""
    quoted = re.search(r"errno = (\d+)", str(error))
    number = getattr(error, "errno", None) or (quoted and int(quoted[1]))
    return os.strerror(number) if number else str(error)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise RunError(f"cannot write {path}: {cause_of(error)}") from error


# A spreadsheet would run it. A signed number is no formula.
_FORMULA = re.compile(r"(?![-+][\d.]+(e[-+]?\d+)?$)(\s*[-+=@＝＋－＠]|[\t\r])")


def _beside(result: Path, ending: str) -> Path:
    return result.with_name((result.stem if result.suffix in (".h5", ".hdf5") else result.name) + ending)


def xdmf_path(result: Path) -> Path:
    return _beside(result, ".xdmf")


def checkpoint_path(result: Path) -> Path:
    return _beside(result, ".checkpoint.h5")


def coarser_path(result: Path) -> Path:
    """Where a search for an accuracy keeps the run before the one in hand."""
    return result.with_name(f".{result.name}.coarser")


def draft_path(path: Path) -> Path:
    """Where a file is made before it takes its name. Only the holder of the claim writes there."""
    return path.with_name(f".{path.name}.draft")


class InUse(InputError):
    """The name is taken, by another job or by what is already there."""


class Claim:
    """A lock on a hidden file beside the result, which the system releases however the job ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = path.with_name(f".{path.name}.lock")
        try:
            # The longest name that the job will need, so that it is refused now and not at the first checkpoint.
            with suppress(FileNotFoundError):
                draft_path(checkpoint_path(path)).lstat()
            while not self._take():
                pass
        except OSError as error:
            if error.errno == errno.ENAMETOOLONG:
                raise InputError(f"cannot write {path}: the name is too long for the files that go with it") from None
            raise InputError(f"cannot write {path}: {path.absolute().parent}: {error.strerror}") from None

    def _take(self) -> bool:
        self._descriptor = os.open(self._lock, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some parallel file systems are mounted without locks. Running unprotected beats not running.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(self._descriptor)
                raise InUse(f"another job is writing {self.path}") from None
        # The last holder may have removed the file between our opening and our locking it.
        if os.fstat(self._descriptor).st_nlink:
            return True
        os.close(self._descriptor)
        return False

    def close(self) -> None:
        for leftover in (draft_path(self.path), draft_path(checkpoint_path(self.path)), self._lock):
            leftover.unlink(missing_ok=True)
        os.close(self._descriptor)


def claim_output(output: str | os.PathLike[str] | None, stem: str, suffix: str, overwrite: bool) -> Claim:
    """Claim the file that was named, or else the first of STEM.h5, STEM-2.h5, ... that is free."""
    if output is None and not overwrite:
        for n in itertools.count(1):
            try:
                return claim_output(f"{stem}-{n}{suffix}" if n > 1 else f"{stem}{suffix}", stem, suffix, False)
            except InUse:
                continue
    path = Path(stem + suffix if output is None else output).expanduser()
    if not path.name or os.path.isdir(path) or os.fspath(output or "").endswith("/"):
        raise (InUse if path.name == stem + suffix else InputError)(f"cannot write {path}: it is a folder; name a file")
    if os.path.islink(path):
        path = path.resolve()
    if (os.path.exists(path) and not path.is_file()) or path.name.endswith((".xdmf", ".toml", ".checkpoint.h5")):
        raise InputError(f"cannot write {path}: choose a name such as {stem}{suffix}")
    claim = Claim(path)
    if path.exists() and not overwrite:
        claim.close()
        raise InUse(f"{path} exists; pass --overwrite to replace it, or choose another name")
    return claim


def require_space(path: Path, size: int) -> None:
    free = shutil.disk_usage(path.absolute().parent).free
    if size > free:
        raise InputError(
            f"{path} and its checkpoints need {size_text(size)}, but the disk has {size_text(free)} free;"
            " store fewer frames (output.every) or write elsewhere"
        )


def as_text(cell: Any) -> Any:
    """Put a quote before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_rows(file: IO[str], rows: Iterable[Iterable[Any]], line_end: str = "\n") -> None:
    """Write rows as CSV in which text stays text."""
    csv.writer(file, lineterminator=line_end).writerows(map(as_text, row) for row in rows)
