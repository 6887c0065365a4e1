"""The public Agent, which decides on arrays of features."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn, Self, Unpack

from numpy.typing import ArrayLike

from banditfleet.agent._options import AgentOptions, ConnectedAgentOptions, checked, shows_options
from banditfleet.agent.inputs.arrays import Inputs
from banditfleet.agent.runtime.connection import Connection
from banditfleet.agent.runtime.runtime import CLOSE_TIMEOUT, Runtime, refuse_to_pickle
from banditfleet.agent.runtime.status import Status
from banditfleet.agent.state.memory import NO_FACTS, Facts
from banditfleet.agent.state.model_file import read_model
from banditfleet.agent.state.pending import Pending
from banditfleet.agent.state.store import Saved
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.learning.learner import Logged
from banditfleet.common.limits import MAX_VALUE
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.wire.credentials import PathLike


@dataclass(frozen=True, slots=True)
class Decision:
    """A choice that awaits its reward.

    id: pass it to `observe`. It is never reused, and with a state folder it outlives a restart.
    action: index of the chosen candidate.
    predicted_reward: the model's estimate for that candidate.
    width: half the width of the confidence interval around the estimate.
    """

    id: str
    action: int
    predicted_reward: float
    width: float


class Agent:
    """Chooses actions on forecasts and learns from their rewards. Safe to share between threads.

    `Agent(settings)` learns alone; `Agent.connect` joins a fleet.

    state_dir: a folder that keeps the model, open decisions and calibration across restarts.
    max_pending, max_age: how many decisions may await a reward, and for how many seconds.
    seed: makes tie-breaks and Thompson draws repeatable.
    default_reward: learned for a decision that closes with no reward, as 0 for no click.
    folder_timeout: seconds to wait for a state folder that another agent holds.
    """

    @shows_options
    def __init__(self, settings: Settings, **options: Unpack[AgentOptions]) -> None:
        options = checked(AgentOptions, options, "Agent")
        self._open(_spec(settings), options)

    @classmethod
    @shows_options
    def connect(
        cls, address: str, settings: Settings, **options: Unpack[ConnectedAgentOptions]
    ) -> Self:
        """Join `model` at the coordinator, and wait up to `timeout` seconds for the fleet's model.

        If the coordinator is down, the agent is returned at once and connects later; `sync` waits
        for that. If it refuses, RefusedError is raised.

        agent_id: by default the certificate's name, the state folder's, or a random one.
        max_staleness: exchange at least this often, in seconds, even with nothing to say.
        keepalive: seconds between pings on an idle connection.
        use_proxy: obey the https_proxy variables.
        flush_interval: send any observation within this many seconds. By default that is 10 with
            no state folder, and left to the sync rule with one.
        carry_over: whether the folder's data from another model comes along to this one.
        min_upload: the fewest new observations in any upload, the last included. Fewer stay at the
            site, which still receives the fleet's model.
        serve_if_refused: if the state folder holds a model, treat a refusal like an outage: decide
            alone, log errors, and join once the cause is mended.
        """
        options = checked(ConnectedAgentOptions, options, "Agent.connect")
        connection = Connection(address, options)
        self = cls.__new__(cls)
        self._open(_spec(settings), options, connection)
        return self

    @classmethod
    @shows_options
    def load(cls, path: PathLike, **options: Unpack[AgentOptions]) -> Self:
        """An Agent on its own, from the file that `save` wrote. `state_dir` must hold no data."""
        options = checked(AgentOptions, options, "Agent.load")
        saved = read_model(checks.path("path", path))
        if saved.spec.schema:
            raise InputError(f"{path} holds a Bandit's model: use Bandit.load")
        self = cls.__new__(cls)
        self._open(saved.spec, options, loaded=saved)
        return self

    def choose(self, scenarios: ArrayLike, weights: ArrayLike | None = None) -> Decision:
        """Pick one of K candidates. It never waits for the network.

        scenarios: (S, K, d) features of each candidate in each of S scenarios, whose probabilities
        are `weights` (equal if omitted); or (K, d) if the features are known.
        """
        self._runtime.check_usable()
        candidates, known, labels = self._inputs.candidates(scenarios, weights)
        memory = self._memory
        with self._runtime.lock:
            now = time.time()
            seed = memory.prepare(now)
            key = memory.decision_id(seed[1])
            action, predicted, width = memory.learner.choose(candidates, seed)
            decision = Pending(now, candidates[action].copy(), ONLY, None if known else {})
            memory.remember({key: decision}, _facts(labels))
            if labels:
                self._inputs.adopt(labels)
        if memory.notices:
            self._runtime.announce()
        return Decision(key, action, predicted, width)

    def observe(self, decision_id: str, reward: float, features: ArrayLike | None = None) -> None:
        """Learn from a decision's reward. It never waits for the network.

        features: the chosen candidate's (d,) features as things turned out. They are not needed
        after a (K, d) choice.
        """
        self._runtime.check_usable()
        if not (isinstance(reward, float) and -MAX_VALUE <= reward <= MAX_VALUE):
            reward = checks.number("reward", reward)
        realised, labels = (None, ()) if features is None else self._inputs.features(features)
        with self._runtime.lock:
            self._runtime.check_open()
            decision = self._memory.decisions.recall(decision_id, time.time())
            self._memory.observe(decision_id, decision, reward, realised, facts=_facts(labels))
            if labels:
                self._inputs.adopt(labels)
            self._runtime.learned()
        if self._memory.notices:
            self._runtime.announce()
        if self._memory.learner.contradicted:
            self._inputs.warn_of_rewards()

    def warm_start(self, features: ArrayLike, rewards: ArrayLike) -> None:
        """Learn from logged (N, d) features and (N,) rewards. They count as this agent's own."""
        self._runtime.check_usable()
        rows, values, labels = self._inputs.log(features, rewards)
        with self._runtime.lock:
            self._runtime.check_open()
            self._memory.warm_start(Logged((), rows, values), labels)
            if labels:
                self._inputs.adopt(labels)
            self._runtime.learned()
        self._runtime.announce()

    def calibrate(self, forecast: Forecast, site: str = "") -> Forecast:
        """The forecast with the bias and spread that past outcomes call for."""
        self._runtime.check_usable()
        with self._runtime.lock:
            return self._memory.calibrator().correct(forecast, site)

    def record_outcome(self, forecast: Forecast, outcome: float, site: str = "") -> None:
        """Teach `calibrate` the outcome of a raw forecast. Neither of them leaves this agent."""
        self._runtime.check_usable()
        with self._runtime.lock:
            self._memory.record_outcomes({"": (forecast, outcome)}, site)

    def save(self, path: PathLike) -> None:
        """Write the settings and all that was learned as JSON. Open decisions are not in it."""
        self._runtime.save(checks.path("path", path))

    def sync(self, timeout: float = 5.0) -> None:
        """Exchange exact totals now and wait for the model. An agent that is alone does nothing.

        Raises UnreachableError after `timeout` seconds; the exchange then happens when it can.
        """
        self._runtime.sync(timeout)

    @property
    def theta(self) -> Floats:
        """The ridge estimate from all that this agent knows, as a new array."""
        self._runtime.check_readable()
        with self._runtime.lock:
            totals = self._memory.learner.totals()
        return self._memory.learner.spec.theta(totals)[ONLY][-self.settings.dim :]

    @property
    def settings(self) -> Settings:
        """The settings that it was made with."""
        return self._memory.learner.settings

    def status(self) -> Status:
        """Its counts, and the state of its connection."""
        return self._runtime.status()

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Exchange exact totals one last time, then release the connection and the folder.

        If the exchange fails, a warning is logged; a state folder keeps the data for next time.
        A signal handler may call this. An agent that is still connected at exit is closed then.
        """
        self._runtime.close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        refuse_to_pickle(self)

    def _open(
        self,
        spec: ModelSpec,
        options: AgentOptions,
        connection: Connection | None = None,
        loaded: Saved | None = None,
    ) -> None:
        self._runtime = Runtime(self, spec, options, connection, loaded)
        self._memory = self._runtime.memory
        self._inputs = Inputs(spec, self._memory.feature_names)


def _facts(labels: Sequence[str]) -> Facts:
    return {"feature_names": labels} if labels else NO_FACTS


def _spec(settings: Settings) -> ModelSpec:
    return ModelSpec(checks.instance("settings", settings, Settings))
