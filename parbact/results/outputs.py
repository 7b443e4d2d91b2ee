"""Output files: their names, the check of a path, the claim that keeps two jobs apart, and atomic writes.

Nothing here needs MPI.
"""

import csv
import ctypes
import errno
import fcntl
import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ..case import arrays, needs
from ..case.case import Case
from ..errors import InputError, ParbactError, RunError
from ..parallel.together import together

# Not posix_fallocate: where the file system cannot reserve space, glibc makes up for it by writing to every block.
_fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
# A spreadsheet would run it. A signed number is no formula.
_FORMULA = re.compile(r"(?![-+][\d.]+(e[-+]?\d+)?$)(\s*[-+=@＝＋－＠]|[\t\r])")


def path_of(output: str | os.PathLike[str] | None, usual: str, what: str) -> Path:
    """Gives the output's path, which must have the ending of the `usual` name."""
    path = Path(usual if output is None else output).expanduser()
    ending = Path(usual).suffix
    if path.suffix.lower() != ending:
        raise InputError(f"cannot write {path}: the name of {what} must end in {ending}")
    return path


def stem_of(case: Case) -> str:
    """Gives the start of the names of a case's outputs."""
    return case.name.removesuffix("-fitted")


def numbered(path: Path) -> Iterator[Path]:
    """Gives NAME.h5, NAME-2.h5, NAME-3.h5 and so on."""
    yield path
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}-{number}")


def with_case(path: Path, case: Case, *endings: str) -> list[Path]:
    """Gives the path of a case file, and those of all the files that go beside it."""
    return [path, *map(path.with_suffix, endings), *([arrays.beside(path)] if case.arrays else [])]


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


def require_writable(path: Path, overwrite: bool, case: Case | None = None) -> None:
    """Refuse a path that cannot be written, that is an input of the `case`, or that is taken."""
    folder = path.absolute().parent
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is not an ordinary file; choose another name")
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: there is no such folder")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")
    if case:
        for key, source in case.files.items():
            if path.resolve() == source.resolve():
                raise case.error(key, f"the output would replace this input, {path}; choose another name")
    if os.path.exists(path) and not overwrite:
        raise InUse(f"{path} exists; pass --overwrite to replace it, or choose another name")


def require_space(path: Path, case: Case, size: int) -> None:
    """Refuse a result of `size` bytes that would not fit on the disk with its checkpoints."""
    size += needs.checkpoint_bytes(case)
    free = shutil.disk_usage(path.absolute().parent).free
    if size > free:
        raise InputError(
            f"{path} and its checkpoints need {needs.size_text(size)}, but the disk has {needs.size_text(free)} free;"
            " store fewer frames (output.every) or write elsewhere"
        )


def claim(paths: Sequence[Path], case: Case, overwrite: bool) -> Claim:
    """Claim the first path, and with it the others."""
    for path in paths:
        require_writable(path, True, case)
    held = Claim(paths[0])
    try:
        for path in paths:  # only under the lock, since another job may have been finishing
            require_writable(path, overwrite)
    except InputError:
        held.close()
        raise
    return held


def claim_output(output: str | os.PathLike[str] | None, usual: str, case: Case, overwrite: bool) -> Claim:
    """Claim the file that was named, or else the first that is free of the `usual` name and its `numbered` ones."""
    if output is None and not overwrite:
        for path in itertools.filterfalse(os.path.exists, numbered(Path(usual))):
            with suppress(InUse):
                return claim_output(path, usual, case, overwrite)
    path = Path(usual if output is None else output).expanduser()
    if os.path.islink(path):
        path = path.resolve()
    if os.fspath(output or "").endswith("/"):
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    if path.name.endswith((".xdmf", ".toml", ".checkpoint.h5")):
        raise InputError(f"cannot write {path}: choose a name such as {usual}")
    return claim([path], case, overwrite)


@contextmanager
def claimed(comm: Any, take: Callable[[], Claim]) -> Iterator[Path]:
    """Hold a claim on rank 0, and give every rank its path. Collective."""
    with together(comm):
        held = take() if comm.rank == 0 else None
    try:
        yield comm.bcast(held and held.path)
    finally:
        if held:
            held.close()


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


@contextmanager
def writing_to(path: Path, kind: type[ParbactError] = RunError) -> Iterator[None]:
    """Say in a few words why a write failed. HDF5's own account of a system error runs to several lines."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        quoted = re.search(r"errno = (\d+)", str(error))
        number = getattr(error, "errno", None) or (quoted and int(quoted[1]))
        raise kind(f"cannot write {path}: {os.strerror(number) if number else error}") from error


@contextmanager
def drafted(path: Path, ending: str = "") -> Iterator[Path]:
    """Gives a draft to write, which then replaces `path` atomically: a kill leaves the old file or the new.

    The `ending` is for libraries that choose a format by it.
    """
    draft = Path(f"{draft_path(path)}{ending}")
    try:
        yield draft
        make_durable(draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write(path: Path, content: str | bytes) -> None:
    """Write a file atomically."""
    with writing_to(path), drafted(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def write_case(path: Path, case: Case, comments: Sequence[str] = ()) -> None:
    """Write a case with paths that start from its own folder, and any arrays beside it."""
    if case.arrays:
        write(arrays.beside(path), arrays.archive(case.arrays))
    heading = "".join(f"# {' '.join(comment.split())}.\n" for comment in comments)
    write(path, heading + case.document.to_toml(path.parent))


def as_text(cell: Any) -> Any:
    """Put a quote before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_rows(file: IO[str], rows: Iterable[Iterable[Any]], line_end: str = "\n") -> None:
    """Write rows as CSV in which text stays text."""
    csv.writer(file, lineterminator=line_end).writerows(map(as_text, row) for row in rows)


def write_csv(path: Path, rows: Iterable[Iterable[Any]], line_end: str = "\n") -> None:
    """Write rows to a CSV file, atomically."""
    with writing_to(path), drafted(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, rows, line_end)


def write_table(path: Path, *parts: Iterable[Mapping[str, Any]], line_end: str = "\n") -> None:
    """Write mappings as CSV under their keys. The rows of one part all have the same keys."""
    headings: dict[str, None] = {}
    whole_parts = []
    for part in map(iter, parts):
        if (first := next(part, None)) is not None:
            headings |= dict.fromkeys(first)
            whole_parts.append(itertools.chain([first], part))
    rows = ([row.get(key, "") for key in headings] for part in whole_parts for row in part)
    write_csv(path, itertools.chain([list(headings)], rows), line_end)
