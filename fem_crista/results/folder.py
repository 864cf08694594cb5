"""An output folder, which one job at a time writes into.

A job never touches a file that fem-crista did not write, nor a file that the job itself reads.
"""

import errno
import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from fem_crista.errors import InputError
from fem_crista.inputs.zarr_stores import enclosing_stores
from fem_crista.parallel import on_root

# Lists our files, one a line. It also carries the lock, which ends with its process.
MANIFEST = ".fem-crista"

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FORBIDDEN = (errno.EROFS, errno.EACCES, errno.EPERM)


def draft_path(path: Path) -> Path:
    """Return the hidden path beside `path` at which that file is written before it is renamed."""
    return path.with_name(f".part.{path.name}")


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Write a file atomically: yield a temporary path, and then rename that to `path`.

    If the block raises, the temporary file is removed and `path` stays as it was.
    """
    draft = draft_path(Path(path))
    try:
        yield draft
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def sync(path: Path) -> None:
    """Wait until the file is on the disk, so that it outlives a crash of the machine."""
    with path.open("rb") as file:
        os.fsync(file.fileno())


class Claim:
    """A job's lock on an output folder, with the list of the files that fem-crista wrote there.

    Get one from `claim`. `reads` are the job's input files, which are never deleted or replaced.
    Under MPI only rank 0 may call its methods.
    """

    def __init__(self, folder: Path, reads: Iterable[Path] = ()) -> None:
        self.folder = folder
        self._reads = list(reads)
        self._manifest: BinaryIO | None = None
        self._names: set[str] = set()
        self._must_clear = False

    def path(self, name: str) -> Path:
        """Register the file `name` as an output, and return the path at which to write it.

        Unless the job resumes, the first call removes the earlier result. Raises InputError if the
        file is a user's, or is an input of the job.
        """
        self.check([name])
        self._protect_inputs([name])
        if self._must_clear:
            self.clear()
        if name not in self._names:
            assert self._manifest is not None, "only rank 0 writes"
            self._manifest.write(f"\n{name}\n".encode())
            self._names.add(name)
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def check(self, names: Iterable[str]) -> None:
        """Raise InputError if any of `names` exists in the folder and is not fem-crista's.

        Call it before any long work.
        """
        for name in names:
            if name not in self._names and os.path.lexists(self.folder / name):
                raise InputError(
                    f"{self.folder / name} was not written by fem-crista, so it is never "
                    "replaced, even with --force. Move it, or choose another folder with -o."
                )

    def _protect_inputs(self, names: Iterable[str]) -> None:
        """Raise InputError if any of the folder's files `names` is an input of the job.

        Links are followed, so an input is recognised under any name.
        """
        for path in (self.folder / name for name in sorted(names)):
            if path.is_file() and any(
                read.exists() and read.samefile(path) for read in self._reads
            ):
                raise InputError(
                    f"{path} is an input of this job, so it is never deleted or replaced, even "
                    "with --force. Choose another folder with -o, or use a copy of that file "
                    f"from outside {self.folder}."
                )

    def _protect_stores(self) -> None:
        """Raise InputError if the folder lies inside a Zarr store that the job reads from.

        Outputs there would become a part of the store, and so change the job's own input.
        """
        read = {store for path in self._reads if path.is_dir() for store in enclosing_stores(path)}
        for store in enclosing_stores(self.folder) if read else ():
            if any(map(store.samefile, read)):
                raise InputError(
                    f"{self.folder} lies in the Zarr store {store}, which is an input of this job. "
                    "Choose a folder outside it with -o."
                )

    def files(self) -> list[str]:
        """Return the sorted names of the existing files that fem-crista wrote in the folder."""
        return sorted(name for name in self._names if (self.folder / name).exists())

    def remove(self, name: str) -> None:
        """Delete the file `name` and any draft of it, but only if fem-crista wrote it."""
        if name in self._names:
            self._protect_inputs([name])
            path = self.folder / name
            draft_path(path).unlink(missing_ok=True)
            path.unlink(missing_ok=True)

    def clear(self) -> None:
        """Delete all the files that fem-crista wrote in the folder, and empty the manifest."""
        assert self._manifest is not None, "only rank 0 writes"
        self._protect_inputs(self._names)
        # Files that vouch for others go first, so that a kill leaves no false promise.
        for name in sorted(self._names, key=lambda name: not name.endswith((".npz", ".json"))):
            self.remove(name)
        self._manifest.truncate(0)
        self._names, self._must_clear = set(), False

    def _acquire(self, stack: ExitStack, force: bool, resume: bool) -> None:
        """Create and lock the folder, and read its manifest of fem-crista's files.

        `stack` releases the lock. Raises InputError if another job holds the folder, or if it has a
        result and neither `force` nor `resume` is set.
        """
        self._protect_stores()
        folder = self.folder
        created = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(
                f"{folder} cannot be a folder: a file is in the way. Choose another with -o."
            ) from None
        manifest = self._manifest = stack.enter_context(
            (folder / MANIFEST).open("a+b", buffering=0)
        )
        if not _lock(manifest, folder / MANIFEST):
            raise InputError(
                f"{folder} is in use by another fem-crista job. Wait for it to end, or choose "
                "another folder with -o."
            )
        stack.callback(self._remove_if_empty, created)
        manifest.seek(0)
        listed = manifest.read().decode(errors="replace").splitlines()
        inside = folder.resolve()
        self._names = {
            name
            for name in listed
            if name.isprintable()
            and (folder / name).parent.resolve().is_relative_to(inside)
            and not (folder / name).is_dir()
        }
        if not resume:
            self._protect_inputs(self._names)
        if self.files() and not (force or resume):
            raise InputError(
                f"{folder} already holds a result. Choose another folder with -o, or add --force "
                "to replace it."
            )
        self._must_clear = not resume
        if self._must_clear:
            self._names = {
                name
                for name in self._names
                if (folder / name).exists() or draft_path(folder / name).exists()
            }

    def _remove_if_empty(self, created: list[Path]) -> None:
        """If no output exists, delete the manifest and the folders that the job has `created`."""
        if not self.files():
            with suppress(OSError):
                (self.folder / MANIFEST).unlink()
                for path in created:
                    path.rmdir()


def _lock(manifest: BinaryIO, path: Path) -> bool:
    """Try to lock the open manifest without waiting, and return whether this job now holds it.

    The answer is also no if another job has meanwhile deleted or replaced the file at `path`.
    """
    try:
        fcntl.flock(manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        # Some cluster file systems have no locks. That is no reason to refuse the job.
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    return path.exists() and os.path.samestat(os.fstat(manifest.fileno()), path.stat())


@contextmanager
def claim(
    folder: str | Path,
    force: bool = False,
    resume: bool = False,
    comm: Any = None,
    reads: Iterable[Path] = (),
) -> Iterator[Claim]:
    """Lock `folder` for one job. A full disk or a read-only folder raises InputError.

    An earlier result is refused, unless `resume` keeps it or `force` replaces it. Even then it
    stays until the first `path`, so a job that fails before it writes costs nothing.
    `reads` are the job's `input_files`: a job that would delete or replace one is refused.
    With `comm` this is collective; then write inside `on_root(comm, ...)`.
    """
    out = Claim(Path(folder), reads)
    try:
        with ExitStack() as stack:
            on_root(comm, lambda: out._acquire(stack, force, resume))
            yield out
    except OSError as error:
        if error.errno in _FULL:
            remedy = "What was saved before is intact. Free some space, or choose another folder."
        elif error.errno in _FORBIDDEN:
            remedy = "Choose a folder that you may write to with -o."
        elif error.errno in (errno.EIO, errno.ESTALE, errno.ENAMETOOLONG, errno.ELOOP):
            remedy = "Choose another folder with -o."
        else:
            raise
        raise InputError(
            f"Cannot write to {out.folder}: {os.strerror(error.errno).lower()}. {remedy}"
        ) from error
