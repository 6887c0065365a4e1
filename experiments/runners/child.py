"""One process of `run`. Orders come as JSON lines on standard input; reports leave the same way.

When the input closes, the launcher has finished or died, and the child stops. Each role imports
only what it needs, because starting takes most of a short run.
"""

import gc
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from banditfleet.common.errors import BanditfleetError
from banditfleet.common.runtime import stopping
from banditfleet.common.wire.address import Address

_ANY_PORT = Address("127.0.0.1", 0)
# Each process only starts once the one it needs is listening.
_CONNECT_TIMEOUT = 60.0

Report = Callable[..., None]


def _imported() -> None:
    """Spare the collector all that is loaded so far, which stays for good."""
    gc.freeze()
    gc.enable()


def _order() -> Any:
    return json.loads(sys.stdin.readline() or sys.exit(0))


def _on_dismissal(callback: Callable[[str], None]) -> None:
    def watch() -> None:
        # Not sys.stdin, whose lock a daemon thread must not hold when the interpreter exits.
        callback(os.read(0, 4096).decode(errors="replace").strip())

    threading.Thread(target=watch, daemon=True).start()


def _coordinator(report: Report) -> None:
    from banditfleet.server.coordinator.serve import Config, serve

    _imported()
    logging.getLogger("banditfleet.coordinator").setLevel(logging.ERROR)
    _on_dismissal(lambda _: os.kill(os.getpid(), signal.SIGTERM))
    serve(Config(_ANY_PORT, _ANY_PORT), lambda *ports: report(ready=[str(port) for port in ports]))


def _environment(report: Report) -> None:
    from banditfleet.common.wire.transport import Endpoint
    from banditfleet.server.environment.serve import Config, serve
    from banditfleet.worlds.experiment import Experiment
    from banditfleet.worlds.resolved import ResolvedExperiment

    _imported()
    order = _order()
    resolved = ResolvedExperiment(Experiment(**order["experiment"]))
    report(resolved=resolved.as_dict())
    coordinator = Endpoint("coordinator", Address.parse(_order()))
    reasons: list[str] = []
    _on_dismissal(lambda why: reasons.append(why or "the launcher has gone"))
    config = Config(
        _ANY_PORT,
        coordinator,
        Path(order["out"]),
        on_ready=lambda address: report(ready=str(address)),
        on_progress=lambda rounds: report(rounds=rounds),
        stop_reason=lambda: reasons[0] if reasons else None,
    )
    serve(resolved, config)


def _agent(_report: Report) -> None:
    from banditfleet.agent.play.process import AgentProcess
    from banditfleet.common.runtime.plugins import Plugin
    from banditfleet.common.wire.transport import Endpoint
    from banditfleet.mesh.port import Port

    _imported()
    order = _order()
    ends = [Endpoint(role, Address.parse(order[role])) for role in ("coordinator", "environment")]
    rule = Plugin(order["rule"]) if order["rule"] else None
    dismissed = threading.Event()
    _on_dismissal(lambda _: dismissed.set())
    AgentProcess(ends[0], ends[1], rule, _CONNECT_TIMEOUT, Port(_ANY_PORT).connect).play(
        lambda: dismissed.is_set() or stopping.requested()
    )


def _main(role: str) -> int:
    stopping.listen()
    gc.disable()
    # A user's file may print. That goes to standard error, not into the reports.
    reports = os.dup(1)
    os.dup2(2, 1)

    def report(**fields: Any) -> None:
        try:
            os.write(reports, json.dumps(fields).encode() + b"\n")
        except BrokenPipeError:
            return

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            # An agent's troubles reach the launcher as its error, or through the environment.
            if role != "agent":
                report(warning=record.getMessage())

    logging.getLogger("banditfleet").addHandler(Forward(logging.WARNING))
    try:
        {"coordinator": _coordinator, "environment": _environment, "agent": _agent}[role](report)
    except BanditfleetError as error:
        report(error=str(error), kind=type(error).__name__)
        return 1
    finally:
        stopping.ignore()
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1]))
