"""Resume an unfinished job where it stopped, or start a new one."""

import contextlib
from collections.abc import Iterator, Mapping

from tilerestore.errors import InputError
from tilerestore.formats.base import Source
from tilerestore.jobs.identity import differences, identity_of
from tilerestore.jobs.job import Job
from tilerestore.jobs.workspace import Workspace
from tilerestore.prepare import saved_model, version_1_psf
from tilerestore.storage.locations import is_disk_full
from tilerestore.tiling.plan import Plan
from tilerestore.tiling.restoration import Restoration


@contextlib.contextmanager
def workspace_for(job: Job, identity: Mapping[str, str] | None = None) -> Iterator[Workspace]:
    """Lock the job's workspace, keeping any work that an earlier run of the same job left."""
    workspace, identity = Workspace(job.output), identity or identity_of(job)
    if not workspace.has_job():
        job.check_replaceable()
    try:
        with workspace.held():
            _resume_or_start(job, workspace, identity)
            yield workspace
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise InputError(
            f"There is no space left for {job.output} ({error.strerror or error}). Free some,"
            f" and run the same command to resume from {workspace.folder}."
        ) from error


def _resume_or_start(job: Job, workspace: Workspace, identity: Mapping[str, str]) -> None:
    changed = differences(identity, workspace.job.get("identity", {}))
    if changed == ["--psf"] and _goes_on_from_version_1(job, workspace):
        changed = []
    if "report" in workspace.job:
        if not changed:
            workspace.job["report"]["tiles_resumed"] = workspace.job["report"]["tiles"]
            return
        workspace.publish()  # Another job was killed while it published. Its output is complete.
    elif changed and workspace.has_work() and not job.settings.overwrite:
        raise InputError(
            f"{workspace.folder} holds an unfinished job that differs in {', '.join(changed)}."
            " Run that job's command to finish it, or add --overwrite to discard it."
        )
    if changed:
        workspace.discard()
    if not workspace.job.get("in_place"):
        job.check_replaceable()
    if changed:
        remote_folder = job.output.path is None and job.format.is_folder
        workspace.start(identity, in_place=remote_folder and not job.output.exists())
    _forget_rescaled_tiles(workspace)


def _goes_on_from_version_1(job: Job, workspace: Workspace) -> bool:
    records = [request.record() for request in job.prepared.requests]
    stored = workspace.job.get("model", {}).get("recipes", ())
    old = version_1_psf.recorded(records, stored, job.settings, job.image.info)
    if identity_of(job, old.records) != workspace.job["identity"]:
        return False
    if old.is_outdated and job.settings.overwrite:
        return False
    if old.is_outdated and "plan" in workspace.job:  # Otherwise nothing has been fitted yet.
        version_1_psf.warn_of_old_psf("The unfinished job", "start again with --overwrite")
    return True


def _forget_rescaled_tiles(workspace: Workspace) -> None:
    """Version 1 scaled some results by a factor, so its tiles would not match those to come."""
    model = workspace.job.get("model", {})
    rescaled = [r for r in model.get("restorers", ()) if r["type"] == "Mix" and r["factor"] != 1]
    if rescaled:
        workspace.forget_tiles()
        for restorer in rescaled:
            restorer["factor"] = 1.0
        workspace.save(model=model)


def store_restoration(restoration: Restoration, warnings: list[str], workspace: Workspace) -> None:
    plan = restoration.plan
    workspace.save(
        model=saved_model.document_of(restoration.model),
        plan={"tile": plan.tile, "overlap": plan.overlap, "task_memory": plan.task_memory},
        warnings=warnings,
    )


def stored_restoration(job: Job, source: Source, workspace: Workspace) -> Restoration:
    model = saved_model.model_from(workspace.job["model"], f"The unfinished job of {job.output}")
    stored = workspace.job["plan"]
    plan = Plan(tuple(stored["tile"]), tuple(stored["overlap"]), stored["task_memory"])
    return job.prepared.restoration(source, model, plan)
