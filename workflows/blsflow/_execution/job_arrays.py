"""Shards as job arrays: their scripts, their submission, and the list of what was submitted.

A queue limits an array's size, so the shards go in *parts*, each an array of its own. A last job
waits for all the parts, and merges.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .._errors import InputError, RunError
from .._signals import signals_held
from .cluster_file import ClusterFile, bls_command, job_script
from .job_queue import load_jobs, output_digest, save_jobs
from .receipts import Receipts
from .schedulers import QueuedJob, array_limit, cancel_job, job_presence, release_job

SHARD = '"$shard"'  # in an array's command, the number of an element's shard


@dataclass(frozen=True)
class ArraySubmission:
    """The jobs that run some shards of a study, and then merge."""

    file: ClusterFile
    shards: list[int]
    shard_arguments: str  # of `bls` for a shard, quoted for the shell
    merges: list[str]  # the arguments of `bls` for each merge
    at_once: int | None
    erases: bool  # if so, no job may start until the queue has accepted all
    receipts: Receipts

    def scripts(self) -> list[str]:
        """Return every job's script, with ARRAY, ARRAY2 and so on for the ids of the parts."""
        limit = self._limit()
        scripts = []
        ids: list[str] = []
        for number, part in enumerate(self._parts(limit), 1):
            scripts.append(self._part_script(part, limit, ids))
            name = "ARRAY" if number == 1 else f"ARRAY{number}"
            ids.append(self._id_of_part(name, part, limit))
        return [*scripts, self._merge_script(ids)]

    def submit(self, output: str) -> None:
        """Submit the parts and the merge, and print and save the ids of those that stay queued."""
        jobs: list[QueuedJob] = []
        limit = self._limit()
        parts = self._parts(limit)
        try:
            for part in parts:
                script = self._part_script(part, limit, [job.id for job in jobs])
                with signals_held():  # or a job could be queued, and not be on our list
                    job = self.file.submit(script)
                    jobs.append(job._replace(id=self._id_of_part(job.id, part, limit)))
                    save_jobs(_list_path(self.file, output), jobs)
            with signals_held():
                jobs.append(self.file.submit(self._merge_script([job.id for job in jobs])))
                save_jobs(_list_path(self.file, output), jobs)
        except (InputError, KeyboardInterrupt) as error:
            if not jobs:
                raise
            cause = str(error) or "the submission was interrupted"
            if self.erases:
                self._cancel(jobs)
                cause += f"\nNothing was erased. The held jobs ({_ids(jobs)}) were cancelled."
                jobs.clear()
            else:
                cause += f"\n{self._describe_partial(parts, len(jobs))}"
            raise InputError(cause) from None
        finally:
            for job in jobs:
                print(job.id)
        if self.erases:
            self._release(jobs[:-1])

    def _limit(self) -> int:
        return self.file.max_array_size or array_limit(self.file.system)

    def _parts(self, limit: int) -> list[list[int]]:
        return [self.shards[start : start + limit] for start in range(0, len(self.shards), limit)]

    def _is_array(self, part: list[int], limit: int) -> bool:
        return limit > 1 and len(part) >= self.file.system.arrays.min_elements

    def _id_of_part(self, job_id: str, part: list[int], limit: int) -> str:
        """Give an array's id the suffix that its queue wants, if the id lacks it."""
        suffix = self.file.system.arrays.id_suffix
        if suffix in job_id or not self._is_array(part, limit):
            return job_id
        number, dot, server = job_id.partition(".")
        return number + suffix + dot + server

    def _part_script(self, part: list[int], limit: int, earlier_ids: list[str]) -> str:
        """Return the script of one part, in which each shard gets what a worker's job asks for."""
        file = self.file
        syntax = file.system.arrays
        options = file.job_options(file.worker, "bls-shard", syntax.log_name)
        directives = options["job_extra_directives"]
        is_throttled = self.at_once is not None and self.at_once < len(self.shards)
        if not self._is_array(part, limit):
            prologue = [f"shard={part[0]}"]
        else:
            if syntax.takes_lists and part[-1] <= limit:  # the limit bounds the indices too
                indices = number_ranges(part)
                prologue = [f"shard=${syntax.variable}"]
            else:
                indices = f"1-{len(part)}"
                numbers = " ".join(map(str, part))
                prologue = [f"shards=({numbers})", f"shard=${{shards[{syntax.variable} - 1]}}"]
            templates = syntax.throttled if is_throttled else [syntax.directive]
            directives += [line.format(indices, self.at_once) for line in templates]
            if "bls-shard" in syntax.directive:  # LSF's array directive names the job itself
                options["job_name"] = None
        if is_throttled and earlier_ids:
            # It waits for them all, since the part before it may be cancelled before its turn.
            directives.append(syntax.wait_for(earlier_ids))
        if self.erases:
            directives.append(file.system.hold)
        prologue += self.receipts.script_lines() + file.setup_for_runs()
        command = f"exec {bls_command(file)} {self.shard_arguments}"
        return job_script(file, options, prologue, [command])

    def _merge_script(self, part_ids: list[str]) -> str:
        file = self.file
        options = file.job_options(file.driver, "bls-merge")
        if part_ids:
            options["job_extra_directives"].append(file.system.arrays.wait_for(part_ids))
        lines = [f"{bls_command(file)} {arguments} || status=$?" for arguments in self.merges]
        body = ["status=0", *lines, "exit $status"]
        return job_script(file, options, self.receipts.script_lines() + file.setup, body)

    def _describe_partial(self, parts: list[list[int]], n_accepted: int) -> str:
        """Say what is queued after a refusal, and how to finish."""
        if n_accepted >= len(parts):
            commands = "; ".join(f"bls {arguments}" for arguments in self.merges)
            return f"The shards are queued. Once they have ended, run: {commands}"
        n_queued = sum(map(len, parts[:n_accepted]))
        return (
            f"Only shards {number_ranges(self.shards[:n_queued])} are queued. Shards "
            f"{number_ranges(self.shards[n_queued:])} and the merge are not. Once the queued ones "
            "have ended, the same command submits the rest."
        )

    def _cancel(self, jobs: list[QueuedJob]) -> None:
        with signals_held():
            for job in reversed(jobs):
                cancel_job(self.file.system, job)

    def _release(self, jobs: list[QueuedJob]) -> None:
        with signals_held():
            held = [job for job in jobs if not release_job(self.file.system, job)]
        if held:
            command = " ".join(self.file.system.release)
            raise RunError(
                f"the jobs are queued, but {_ids(held)} could not be released from hold; start "
                f"each with: {command} ID"
            )


def require_arrays_ended(file: ClusterFile, output: str) -> None:
    """Refuse a submission unless the queue says that the earlier jobs for `output` have ended."""
    path = _list_path(file, output)
    presence = job_presence(file.system, load_jobs(path))
    if unended := [job for job, is_present in presence.items() if is_present]:
        raise InputError(
            f"job {unended[0].id} of this study is still queued or running; wait for it, or cancel "
            f"{_ids(unended)}"
        )
    if unknown := [job for job, is_present in presence.items() if is_present is None]:
        raise InputError(
            f"{file.system.list_jobs[0]} failed, so this study's earlier jobs ({_ids(unknown)}) "
            f"may still be queued. Try again; if you know that they have ended, delete {path}"
        )


def number_ranges(numbers: Sequence[int]) -> str:
    """Write increasing numbers as ranges, such as 1-3,7."""
    groups = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ranges = [[number for _, number in group] for _, group in groups]
    return ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else str(r[0]) for r in ranges)


def _list_path(file: ClusterFile, output: str) -> Path:
    return file.logs / f".array-{output_digest(output)}"


def _ids(jobs: list[QueuedJob]) -> str:
    return " and ".join(job.id for job in jobs)
