"""The options with which an agent is opened, checked before anything is touched."""

from banditfleet.agent.state.resuming import Joining
from banditfleet.common import checks
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials, PathLike, certified_name
from banditfleet.common.wire.transport import MIN_KEEPALIVE, Endpoint

MAX_PENDING = 100_000
MAX_AGE = 30 * 86_400.0
MAX_WAIT = 1e9


class Keeping:
    """How an agent keeps its decisions and its model."""

    def __init__(
        self,
        state_dir: PathLike | None = None,
        max_pending: int = MAX_PENDING,
        max_age: float = MAX_AGE,
        seed: int | None = None,
        default_reward: float | None = None,
        folder_timeout: float = 0.0,
        trial: str = "",
    ) -> None:
        """`trial` names the holdout's terms, if there is one."""
        self.trial = trial
        self.max_pending = checks.integer("max_pending", max_pending, 1)
        self.max_age = checks.positive("max_age", max_age)
        self.seed = None if seed is None else checks.integer("seed", seed, 0)
        self.folder = None if state_dir is None else checks.path("state_dir", state_dir)
        self.default_reward = (
            None if default_reward is None else checks.number("default_reward", default_reward)
        )
        self.folder_timeout = checks.number("folder_timeout", folder_timeout, 0, MAX_WAIT)


class Connection:
    """How an agent reaches its coordinator, and who it is there."""

    def __init__(
        self,
        address: str,
        agent_id: str | None,
        model: str,
        credentials: Credentials | None,
        max_staleness: float | None,
        timeout: float,
        keepalive: float,
        use_proxy: bool,
        flush_interval: float | None,
        carry_over: bool | None,
    ) -> None:
        credentials = checks.instance("credentials", credentials or Credentials(), Credentials)
        keepalive = checks.number("keepalive", keepalive, MIN_KEEPALIVE, 86_400)
        self.timeout = checks.number("timeout", timeout, 0, MAX_WAIT)
        self.endpoint = Endpoint(
            "coordinator", Address.parse(address), credentials, use_proxy, keepalive
        )
        self.max_staleness = _unless_none("max_staleness", max_staleness)
        self.flush_interval = _unless_none("flush_interval", flush_interval)
        if carry_over is not None:
            checks.instance("carry_over", carry_over, bool)
        if credentials.cert:
            name = certified_name(credentials.cert)
            agent_id = name if agent_id is None else agent_id
        agent = "" if agent_id is None else checks.label("agent_id", agent_id)
        self.joining = Joining(checks.label("model", model), agent, carry_over)


def _unless_none(name: str, seconds: float | None) -> float | None:
    return None if seconds is None else checks.positive(name, seconds)
