"""The time loop of a stored run: when to step, to sample, to write and to stop."""

import math
import time
from typing import Any

from ..errors import ParbactError, Stopped
from ..jit.subnormals import flush_subnormals
from ..model.needs import checkpoint_bytes
from ..parallel.events import OUTPUT, STEPPING
from ..results.checkpoint import write_checkpoint
from ..results.paths import checkpoint_path
from ..results.writer import ResultWriter
from ..stepping.adaptive import AdaptiveSteps
from . import interruptions
from .expectations import Expectations
from .progress import Progress
from .solver import Solver

SAMPLES = 500
# What a rank can ask for after a step. One rank's word is enough.
_CHECKPOINT, _SIGNALLED, _OUT_OF_TIME = 2, 4, 8
# Until a checkpoint has been timed, the wall-time margin assumes a disk this slow.
_BYTES_A_SECOND = 1e8


def sample_number(t: float, end: float) -> int:
    """The curves are sampled at the first step in each of these equal shares of the run."""
    return int(t / end * SAMPLES + 1e-6)


def next_sample_time(sampled_at: float, end: float) -> float:
    return (sample_number(sampled_at, end) + 1 - 5e-7) / SAMPLES * end


class Recording:
    def __init__(
        self,
        solver: Solver,
        expectations: Expectations,
        result: ResultWriter,
        run_id: str,
        started: float,
        wall_time: float | None,
    ) -> None:
        self._solver, self._result, self._run_id, self._started = solver, result, run_id, started
        self._case = solver.case
        self._deadline = started + wall_time - min(0.05 * wall_time, 30) - 0.5 if wall_time else math.inf
        self._checkpoint_seconds = checkpoint_bytes(self._case) / _BYTES_A_SECOND
        self._last_checkpoint = self._last_vote = time.monotonic()
        self._stepping_seconds = 0.0
        self.samples: list[list[float]] = []
        self.expectations = expectations

    def run(self, progress: Progress | None) -> dict[str, Any]:
        """Go to the end, or raise with the file closed and every frame so far kept."""
        try:
            with self._result.closed_on_failure(self._solver.guard, self.samples):
                with flush_subnormals():
                    votes = self._loop(progress)
                self._checkpoint()
                summary = self._summary()
        except ParbactError as error:
            frames = self._result.frames
            raise type(error)(f"{error}. {self._result.path} keeps {frames} frame{'s' * (frames != 1)}") from error
        self._result.close(self.samples, summary if summary["finished"] else None)
        if not summary["finished"]:
            raise Stopped(
                f"stopped at t = {self._solver.t:.6g} {'on a signal' if votes & _SIGNALLED else 'for the wall time'},"
                f" and saved {checkpoint_path(self._result.path)}. To go on: parbact resume {self._result.path}",
                summary,
            )
        return summary

    def _loop(self, progress: Progress | None) -> int:
        solver, result, end = self._solver, self._result, self._case.time.end
        votes, most = 0, solver.steps_at_once(progress)
        while result.frames < len(result.times):
            frame_time = result.times[result.frames]
            if solver.t < frame_time:
                before, next_sample = time.monotonic(), next_sample_time(self.samples[-1][0], end)
                with STEPPING:
                    votes = solver.step(
                        self._next_stop(frame_time), self._vote, next_sample, most if solver.integrator.steps else 1
                    )
                self._stepping_seconds += time.monotonic() - before
            self.expectations.look()
            sampled = sample_number(self.samples[-1][0], end) if self.samples else -1
            if sample_number(solver.t, end) > sampled or solver.t == end:
                self.samples.append(solver.sample())
            elif solver.t == frame_time or solver.integrator.steps == 1:
                solver.statistics()
            if solver.t == frame_time:
                with OUTPUT:
                    result.write_frame(solver.field, self.samples)
            if progress:
                progress(solver.t, end)
            if votes & (_SIGNALLED | _OUT_OF_TIME):
                break
            if votes & _CHECKPOINT and solver.t < end:
                self._checkpoint()
        return votes

    def _next_stop(self, frame_time: float) -> float:
        return frame_time if self.expectations.next_time > frame_time * (1 - 1e-9) else self.expectations.next_time

    def _vote(self) -> int:
        now = time.monotonic()
        margin = 2 * (now - self._last_vote) + 3 * self._checkpoint_seconds
        self._last_vote = now
        return (
            _CHECKPOINT * (now - self._last_checkpoint >= self._case.checkpoint_every)
            | _SIGNALLED * bool(interruptions.received)
            | _OUT_OF_TIME * (now + margin >= self._deadline)
        )

    def _checkpoint(self) -> None:
        solver, before = self._solver, time.monotonic()
        solver.statistics()  # a state that is not finite must not replace a good checkpoint
        record = {
            "run_id": self._run_id,
            "frames": self._result.frames,
            "samples": self.samples,
            "observed": self.expectations.seen,
            "peaks": solver.signs.peaks,
            "integrator": solver.integrator.numbers(),
        }
        with OUTPUT:
            self._result.make_durable(self.samples)
            write_checkpoint(self._result.path, solver.comm, solver.integrator.arrays(), record)
        self._last_checkpoint = time.monotonic()
        self._checkpoint_seconds = self._last_checkpoint - before

    def _summary(self) -> dict[str, Any]:
        solver, case, integrator = self._solver, self._case, self._solver.integrator
        summary: dict[str, Any] = {
            "output": str(self._result.path),
            "finished": solver.t == case.time.end,
            "t": solver.t,
            "steps": integrator.steps,
            "node_steps": integrator.node_steps,
            "ranks": solver.comm.size,
            "cells": list(case.cells),
            "scheme": case.time.scheme,
            "species": solver.species_summary(),
            "seconds": {"total": time.monotonic() - self._started, "stepping": self._stepping_seconds},
        }
        if case.observations:
            summary |= self.expectations.summary()
        if case.time.scheme == "cn":
            summary["ksp_iterations_max"] = integrator.iterations
        if isinstance(integrator, AdaptiveSteps):
            summary["rejected_steps"] = integrator.rejected
        return summary
