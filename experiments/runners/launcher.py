"""Runs an experiment as real processes that talk gRPC over loopback."""

import contextlib
import json
import logging
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any, cast

from banditfleet.common import checks
from banditfleet.common.errors import BanditfleetError, InputError, RunError
from banditfleet.common.runtime.plugins import is_plugin
from banditfleet.common.storage.results import DECISIONS, SUMMARY, Result, claim
from banditfleet.experiments.runners.workers import ONE_THREAD
from banditfleet.server.environment.ledger import salvage
from banditfleet.worlds.experiment import Experiment

_log = logging.getLogger("banditfleet")
# Each takes about 60 MB.
_MAX_PROCESSES = 200
# Run as a file, so that a child does not import this whole package first.
_CHILD = Path(__file__).with_name("child.py")
# In place of the address of a coordinator that is never called.
_NOWHERE = "127.0.0.1:0"
_GRACE = 2.0
_TIME_TO_SAVE = 20.0


def run(
    experiment: Experiment,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Start an environment, the agents and any coordinator, and wait for the result.

    out: the folder for the results. If the run ends early, it gets the rounds so far.
    progress: called with the rounds played and the rounds in all.
    """
    checks.instance("experiment", experiment, Experiment)
    if out is None:
        with tempfile.TemporaryDirectory() as scratch:
            return run(experiment, scratch, progress=progress)
    claim(Path(out), overwrite)
    fleet = _Fleet(experiment, Path(out), progress or (lambda *_: None))
    reason = "it was interrupted"
    try:
        fleet.play()
    except BanditfleetError as error:
        reason = str(error)
        raise fleet.stop(reason) or error from None
    finally:
        fleet.stop(reason)
    return Result.load(out)


class _Child:
    def __init__(self, role: str, events: "queue.SimpleQueue[tuple[_Child, Any]]") -> None:
        self.role = role
        self.reports: dict[str, Any] = {}
        # In a session of its own, so that Ctrl-C reaches the launcher alone, which keeps order.
        self.process = subprocess.Popen(
            [sys.executable, "-P", _CHILD, role],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env={"GRPC_VERBOSITY": "NONE", **ONE_THREAD, **os.environ},
            start_new_session=True,
        )
        self._input = cast(IO[bytes], self.process.stdin)
        self._listener = threading.Thread(target=self._listen, args=(events,), daemon=True)
        self._listener.start()

    def order(self, value: Any) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._input.write(json.dumps(value).encode() + b"\n")

    def dismiss(self, reason: str = "") -> None:
        with contextlib.suppress(BrokenPipeError, ValueError), self._input:
            self._input.write(reason.encode(errors="replace"))

    def end(self, give_up: float) -> None:
        self._listener.join(max(give_up - time.monotonic(), 0))
        self.process.kill()
        self.process.wait()

    def failure(self) -> BanditfleetError:
        if "error" in self.reports:
            kind = InputError if self.reports["kind"] == "InputError" else RunError
            return kind(self.reports["error"])
        code = self.process.returncode
        how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
        return RunError(f"the {self.role} process {self.process.pid} {how}")

    def _listen(self, events: "queue.SimpleQueue[tuple[_Child, Any]]") -> None:
        with cast(IO[bytes], self.process.stdout) as output:
            for line in output:
                report = json.loads(line)
                self.reports |= report
                events.put((self, report))
        self.process.wait()
        events.put((self, None))


class _Fleet:
    def __init__(
        self, experiment: Experiment, out: Path, progress: Callable[[int, int], None]
    ) -> None:
        self._experiment = experiment
        self._out = out
        self._progress = progress
        self._events: queue.SimpleQueue[tuple[_Child, Any]] = queue.SimpleQueue()
        self._children: list[_Child] = []

    def play(self) -> None:
        experiment = self._experiment
        self._environment = environment = self._start("environment")
        environment.order({"experiment": asdict(experiment), "out": str(self._out)})
        coordinator = None if experiment.topology else self._start("coordinator")
        count = self._await(environment, "resolved")["agents"]
        if count > _MAX_PROCESSES:
            raise InputError(
                f"run starts a process for each agent, and {count} exceeds its limit of "
                f"{_MAX_PROCESSES}: give fewer --agents, or use simulate"
            )
        agents = [self._start("agent") for _ in range(count)]
        listen, admin = self._await(coordinator, "ready") if coordinator else (_NOWHERE,) * 2
        environment.order(admin)
        address = self._await(environment, "ready")
        rule = experiment.sync if is_plugin(experiment.sync or "") else None
        for agent in agents:
            agent.order({"coordinator": listen, "environment": address, "rule": rule})
        while self._next_event():
            pass

    def stop(self, reason: str) -> BanditfleetError | None:
        """End every process, the environment first so that it can save. Return its last word."""
        if not self._children:
            return None
        (environment, *others), self._children = self._children, []
        try:
            if "ready" in environment.reports:
                environment.dismiss(reason)
                environment.end(time.monotonic() + _TIME_TO_SAVE)
        finally:
            for child in (*others, environment):
                child.dismiss()
            give_up = time.monotonic() + (_GRACE if environment.process.returncode == 0 else 0)
            for child in (*others, environment):
                child.end(give_up)
        if "error" in environment.reports:
            return environment.failure()
        started = "ready" in environment.reports and (self._out / DECISIONS).exists()
        if started and not (self._out / SUMMARY).exists():
            saved = salvage(self._out, environment.reports["resolved"], reason)
            return RunError(f"{reason}; {saved} rounds are saved in {self._out}")
        return None

    def _start(self, role: str) -> _Child:
        try:
            self._children.append(_Child(role, self._events))
        except OSError as error:
            raise RunError(f"cannot start the {role} process: {error.strerror}") from None
        return self._children[-1]

    def _await(self, child: _Child, key: str) -> Any:
        while key not in child.reports:
            self._next_event()
        return child.reports[key]

    def _next_event(self) -> bool:
        """False once the environment has finished."""
        child, report = self._events.get()
        environment = self._environment
        if report is None:
            if child.process.returncode == 0 and child.role != "coordinator":
                return child is not environment
            goes_on = self._experiment.on_stall == "continue" and "rounds" in environment.reports
            if not (child.role == "agent" and goes_on):
                raise child.failure()
        elif "warning" in report:
            _log.warning("%s", report["warning"])
        elif "rounds" in report:
            self._progress(report["rounds"], environment.reports["resolved"]["rounds"])
        return True
