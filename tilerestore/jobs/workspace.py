"""`OUT.partial`: the folder that holds a job until its output is complete and moved into place.

tilerestore.owner   a random token that identifies the run using the folder
tilerestore.lock    locked by that run (local disks only)
job.json            the job's identity, then its model and plan, and finally its report
work-KEY/           chunks, scratch and journals, where KEY is unique to the job
previous            the old output, while it is being replaced
"""

import contextlib
import json
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from tilerestore.errors import InputError, warn
from tilerestore.jobs.journal import Journal, Keys
from tilerestore.storage.documents import MARKERS
from tilerestore.storage.locations import TEMPORARY_SUFFIX, Location, flush, move, partial_of

FORMAT = "tilerestore-job"
VERSION = 1
OWNER, LOCK, JOB, PREVIOUS = "tilerestore.owner", "tilerestore.lock", "job.json", "previous"


class Workspace:
    def __init__(self, output: Location) -> None:
        self.output = output
        self.folder = partial_of(output)
        self.token = uuid.uuid4().hex.encode()
        self.job: dict[str, Any] = {}

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder against other runs. On exit, remove it unless it holds finished work."""
        marked = (self.folder / OWNER).exists() or (self.folder / LOCK).exists()
        if not marked and (self.folder.is_file() or self.folder.children()):
            raise InputError(
                f"{self.folder} exists, and is not an unfinished job of tilerestore. Move it"
                " away, or choose another output."
            )
        with contextlib.ExitStack() as stack:
            unlocked = stack.enter_context(contextlib.ExitStack())
            try:
                stack.enter_context(self._locked())
                (self.folder / OWNER).write(self.token)
            except OSError as error:
                raise InputError(
                    f"Cannot write {self.output}: {error.strerror or error}. Choose an output in"
                    " a place that has room and that you may write to."
                ) from error
            self.job = self._stored_job()
            self._sweep()
            self._distrust_result()
            try:
                yield
            finally:
                with contextlib.suppress(OSError, InputError):
                    self.still_ours()
                    if not self.has_work():
                        self._remove(unlocked)

    def has_job(self) -> bool:
        return (self.folder / JOB).exists()

    def _stored_job(self) -> dict[str, Any]:
        try:
            job = json.loads((self.folder / JOB).read())
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except ValueError:
            job = None
        if not isinstance(job, dict) or job.get("format") != FORMAT:
            raise InputError(f"{self.folder / JOB} is damaged. Delete {self.folder} to start anew.")
        if job["version"] > VERSION:
            raise InputError(f"{self.folder} is from a newer tilerestore. Upgrade to resume it.")
        return job

    def start(self, identity: Mapping[str, Any], in_place: bool) -> None:
        """Begin a job. `in_place` writes straight to the output, for stores that cannot rename."""
        self.discard()
        key = uuid.uuid4().hex[:8]
        head = {
            "format": FORMAT,
            "version": VERSION,
            "may_add_axis": True,
            "stores_overviews": True,
        }
        self.save(**head, key=key, in_place=in_place, identity=identity)

    def save(self, **entries: Any) -> None:
        self.still_ours()
        (self.folder / JOB).write(json.dumps(self.job | entries, allow_nan=False).encode())
        flush(self.folder / JOB)
        self.job |= entries

    @property
    def work(self) -> Location:
        return self.folder / f"work-{self.job['key']}"

    @property
    def image(self) -> Location:
        return self.output if self.job["in_place"] else self.work / "image"

    def journal(self, stage: str, count: int) -> Journal:
        folder = self.work / "done" / stage.replace(" ", "-")
        return Journal(folder, count, Keys(self.work, self.image), self.still_ours)

    def keep(self) -> None:
        """Mark the folder as holding work, for a job that has no journal of its own."""
        (self.work / "done" / "begun").write(b"")

    def forget_tiles(self) -> None:
        (self.work / "done").remove()

    def has_work(self) -> bool:
        return bool(self.job) and ("report" in self.job or (self.work / "done").exists())

    def still_ours(self) -> None:
        """Raise if another run has taken the folder, as it can on a store without locks."""
        with contextlib.suppress(FileNotFoundError):
            if (self.folder / OWNER).read() == self.token:
                return
        raise InputError(
            f"Another run has taken over {self.output}, or {self.folder} was deleted. Let that"
            " run finish, or run the command again."
        )

    def discard(self) -> None:
        if self.job.get("in_place") and "report" not in self.job:
            self.output.remove()
        (self.folder / JOB).remove()  # First, so that a kill leaves no journal without its tiles.
        self.job = {}
        self._clear()

    def _clear(self) -> None:
        for name in self.folder.children():
            if name == PREVIOUS or name.startswith("work-"):
                (self.folder / name).remove()

    def publish(self) -> None:
        """Put the finished result in place. After a kill at any point, this can be repeated."""
        self.still_ours()
        if not self.job["in_place"] and not self.job.get("published"):
            result = self.work / self.job["result"]
            if result.path and self.output.path:
                self._rename(result)
            else:
                self._upload(result)
                self.save(published=True)
        self._clear()
        self.discard()

    def _rename(self, result: Location) -> None:
        assert result.path and self.output.path and self.folder.path
        if not result.exists():
            return
        if result.path.is_dir() and os.path.lexists(self.output.path):
            (self.folder / PREVIOUS).remove()
            move(self.output.path, self.folder.path / PREVIOUS, self.output)
        move(result.path, self.output.path)

    def _upload(self, result: Location) -> None:
        if result.is_file():
            result.copy_to(self.output)
            return
        for name in MARKERS:  # So that no reader takes a mix of old and new for an image.
            (self.output / name).remove()
        self.output.remove()
        for key in result.walk():
            if key not in MARKERS:
                (result / key).copy_to(self.output / key)
        for name in MARKERS:
            if (result / name).exists():
                (result / name).copy_to(self.output / name)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        if self.folder.path is None:
            yield
            return
        import locket

        self.folder.path.mkdir(parents=True, exist_ok=True)
        lock = locket.lock_file(str(self.folder.path / LOCK), timeout=0)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(lock)
            except locket.LockError:
                raise InputError(
                    f"Another run is writing {self.output}. Wait for it, or choose another output."
                ) from None
            except OSError:
                if not (self.folder / LOCK).exists():
                    raise
                warn(f"{self.folder} cannot be locked. A second run would take over from this one.")
            yield

    def _sweep(self) -> None:
        """Remove the half-written files of a killed run."""
        if self.job and self.folder.path:
            for key in self.work.walk() if self.work.exists() else ():
                if key.endswith(TEMPORARY_SUFFIX):
                    (self.work / key).remove()

    def _distrust_result(self) -> None:
        """A result that was not yet published may have been in memory when the power failed."""
        is_local = self.folder.path is not None
        if is_local and "report" in self.job and (self.work / self.job["result"]).exists():
            del self.job["report"], self.job["result"]
            self.save()

    def _remove(self, unlocked: contextlib.ExitStack) -> None:
        """Remove our own files. The folder stays if someone else has put a file in it."""
        self.discard()
        for name in self.folder.children():
            if name.endswith(TEMPORARY_SUFFIX):
                (self.folder / name).remove()
        (self.folder / OWNER).remove()
        if self.folder.path:  # Windows deletes no open file, and NFS no folder that held one.
            unlocked.callback(_if_possible, self.folder.path.rmdir)
            try:
                (self.folder / LOCK).remove()
            except PermissionError:
                unlocked.callback(_if_possible, (self.folder / LOCK).remove)


def _if_possible(action: Callable[[], None]) -> None:
    with contextlib.suppress(OSError):
        action()
