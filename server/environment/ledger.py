"""The record of a run as it goes: decisions, regrets and communication."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common.model.totals import ONLY
from banditfleet.common.storage.results import (
    DECISIONS,
    FORMAT_VERSION,
    LABEL_TYPES,
    MEASURES,
    REGRETS,
    Result,
    curves_of,
    read_decisions,
)
from banditfleet.proto.v1.admin_pb2 import AgentStatus, ExportModelResponse
from banditfleet.proto.v1.environment_pb2 import EdgeTraffic, Goodbye, Traffic
from banditfleet.server.environment.edges import EdgeCounts
from banditfleet.worlds.instance import Case
from banditfleet.worlds.resolved import ResolvedExperiment, default_name

_WHOLE = ("round", "agent", "action")
_COLUMNS = (*_WHOLE, "reward", *REGRETS)
_DIRECTIONS = ("up", "down")


class Ledger:
    def __init__(self, resolved: ResolvedExperiment) -> None:
        self._resolved = resolved
        self._exact = resolved.experiment.context == "exact"
        self._numbers = array("d")
        self._labels: list[tuple[str | int, ...]] = []
        # What each action would have earned had it always been played: as things turned out, and
        # on average. And for each regret, what its own best action would have.
        self._actual, self._expected = np.zeros((2, resolved.world.table.shape[1]))
        self._best = [0.0] * len(REGRETS)
        self._traffic = [Traffic() for _ in range(resolved.world.agents)]
        self._payload_by_round: Counter[int] = Counter()
        self._sync_rounds: set[int] = set()
        self.names = [default_name(index) for index in range(resolved.world.agents)]
        graph, used = resolved.graph, resolved.used_graph
        self._edges = EdgeCounts(graph, used) if graph and used else None
        # On a graph, what each agent that played to the end made of all that it had.
        self._models: dict[int, dict[str, Any]] = {}
        self.dropped: list[dict[str, Any]] = []

    def __len__(self) -> int:
        return len(self._numbers) // len(_COLUMNS)

    def name(self, agent: int, name: str) -> None:
        self.names[agent] = name

    def lose(self, agent: int, round_: int, cause: str) -> None:
        loss = {"agent": agent, "name": self.names[agent], "round": round_, "cause": cause}
        self.dropped.append(loss)

    def decide(self, round_: int, agent: int, case: Case, action: int, reward: float) -> None:
        actual, expected = case.actual.item, case.expected.item
        regret = actual(case.best_expected) - actual(action)
        clairvoyant = actual(case.best_actual) - actual(action)
        on_average = clairvoyant if self._exact else expected(case.best_expected) - expected(action)
        self._numbers.extend((round_, agent, action, reward, regret, on_average, clairvoyant))
        if case.labels:
            self._labels.append(case.labels)
        self._actual += case.actual
        self._expected += case.expected
        self._best[0] += actual(case.best_expected)
        self._best[1] += expected(case.best_expected)
        self._best[2] += actual(case.best_actual)

    def communicate(self, agent: int, traffic: Traffic, synced_round: int, round_: int) -> None:
        """Take an agent's running counts, which it reported in `round_`."""
        old = self._traffic[agent]
        if traffic == old or (new_bytes := _payload(traffic) - _payload(old)) < 0:
            return
        if traffic.exchanges > old.exchanges:
            self._sync_rounds.add(round_ := synced_round)
        self._payload_by_round[round_] += new_bytes
        old.CopyFrom(traffic)

    def count_edges(self, agent: int, reports: Iterable[EdgeTraffic]) -> None:
        if self._edges:
            self._edges.take(agent, reports)

    def take_leave(self, agent: int, goodbye: Goodbye, round_: int) -> None:
        self.communicate(agent, goodbye.traffic, goodbye.synced_round, round_)
        self.count_edges(agent, goodbye.edges)
        if goodbye.theta and not any(loss["agent"] == agent for loss in self.dropped):
            theta = [value if math.isfinite(value) else None for value in goodbye.theta]
            self._models[agent] = {
                "agent": agent,
                "observations": goodbye.model_count,
                "theta": theta,
            }

    def wire_by_agent(self) -> tuple[dict[str, AgentStatus], bool]:
        """On a graph, where each byte counts as its sender's; and whether all counts are final."""
        sent = map(self._edges.wire_bytes_from, range(len(self.names))) if self._edges else ()
        found = {
            n: AgentStatus(wire_bytes_up=size) for n, size in zip(self.names, sent, strict=False)
        }
        return found, len(self._models) == len(self.names)

    def decisions(self, start: int = 0) -> dict[str, Any]:
        """Columns of the decisions from number `start` on, in the order in which they were made."""
        table = np.array(self._numbers[start * len(_COLUMNS) :]).reshape(-1, len(_COLUMNS))
        columns = {
            name: table[:, i].astype(np.int64 if name in _WHOLE else np.float64)
            for i, name in enumerate(_COLUMNS)
        }
        for i, name in enumerate(self._resolved.world.label_names):
            cells = [labels[i] for labels in self._labels[start:]]
            columns[name] = np.array(cells, dtype=LABEL_TYPES.get(name, object))
        return columns

    def result(
        self,
        rounds_played: int,
        model: ExportModelResponse | None,
        wire: Mapping[str, AgentStatus] | None = None,
        error: str | None = None,
    ) -> Result:
        decisions = self.decisions()
        order = np.lexsort((decisions["agent"], decisions["round"]))
        decisions = {name: column[order] for name, column in decisions.items()}
        theta = None
        spec = self._resolved.spec
        if model and not spec.named:
            solution = spec.theta(spec.from_bytes(model.count, model.totals))[ONLY]
            theta = solution[-spec.settings.dim :].tolist()
        summary = _summary(decisions, self._resolved.as_dict(), rounds_played, error) | {
            "code": self._resolved.code,
            **({"drawn_by_world": self._resolved.drawn} if self._resolved.drawn else {}),
            "dropped_agents": self.dropped,
            "sync_rounds": sorted(self._sync_rounds),
            "theta": theta,
            "communication": self._communication(wire),
            **self._baseline(),
            **self._on_the_graph(),
            **self._resolved.world.report(),
        }
        return Result(decisions, summary)

    def _on_the_graph(self) -> dict[str, Any]:
        models = [self._models[agent] for agent in sorted(self._models)]
        return {"theta": models[0]["theta"], "models": models} if models else {}

    def _baseline(self) -> dict[str, Any]:
        best, names = int(self._actual.argmax()), self._resolved.world.action_names
        earned = self._actual.item(best), self._expected.item(best), self._actual.item(best)
        regrets = {n: most - got for n, most, got in zip(REGRETS, self._best, earned, strict=True)}
        if self._exact:
            regrets["expected_regret"] = regrets["clairvoyant_regret"]
        name = names[best] if names else f"action {best}"
        return {
            "best_possible_reward": self._best[2],
            "best_fixed_action": {"action": best, "name": name, **regrets},
        }

    def _communication(self, wire: Mapping[str, AgentStatus] | None) -> dict[str, Any]:
        by_agent: list[dict[str, Any]] = []
        for index, (name, traffic) in enumerate(zip(self.names, self._traffic, strict=True)):
            counted = None if wire is None else wire.get(name, AgentStatus())
            ways = {
                way: {
                    "scalars": getattr(traffic, f"scalars_{way}"),
                    "payload_bytes": getattr(traffic, f"payload_bytes_{way}"),
                    "wire_bytes": getattr(counted, f"wire_bytes_{way}", None),
                }
                for way in _DIRECTIONS
            }
            entry = {"agent": index, "name": name, "exchanges": traffic.exchanges}
            by_agent.append(entry | _total(list(ways.values())) | ways)
        rounds = sorted(self._payload_by_round)
        cumulative = np.cumsum([self._payload_by_round[r] for r in rounds], dtype=np.int64)
        return {
            **_total(by_agent),
            "by_direction": {way: _total([a[way] for a in by_agent]) for way in _DIRECTIONS},
            "by_agent": by_agent,
            "timeline": {"round": rounds, "payload_bytes": cumulative.tolist()},
            **(self._edges.summary(wired=wire is not None) if self._edges else {}),
        }


def salvage(folder: Path, settings: dict[str, Any], error: str) -> int:
    """Give the rows that a killed environment left a summary. Return the number of rounds."""
    decisions = read_decisions(folder / DECISIONS, cut_short=True)
    rounds = int(decisions["round"].max(initial=0))
    if not settings["free_running"]:
        # The last round may be only partly written.
        rounds = max(rounds - 1, 0)
        decisions = {name: cells[decisions["round"] <= rounds] for name, cells in decisions.items()}
    unknown = dict.fromkeys(("dropped_agents", "sync_rounds", "theta", "communication"))
    summary = _summary(decisions, settings, rounds, error) | unknown
    Result(decisions, summary).save(folder, overwrite=True)
    return rounds


def _summary(
    decisions: dict[str, Any], settings: dict[str, Any], rounds: int, error: str | None
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "status": "stopped" if error else "complete",
        "error": error,
        "rounds_played": rounds,
        "settings": settings,
        **{name: float(decisions[name].sum()) for name in REGRETS},
        "curves": curves_of(decisions, rounds),
    }


def _payload(traffic: Traffic) -> int:
    return traffic.payload_bytes_up + traffic.payload_bytes_down


def _total(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {m: None if parts[0][m] is None else sum(part[m] for part in parts) for m in MEASURES}
