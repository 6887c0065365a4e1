"""How an agent reaches its coordinator, and who it is there."""

from banditfleet.agent._options import FleetOptions
from banditfleet.agent.state.resuming import Joining
from banditfleet.common import checks
from banditfleet.common.errors import Reason
from banditfleet.common.wire.address import Address
from banditfleet.common.wire.credentials import Credentials, certified_name
from banditfleet.common.wire.transport import Endpoint


class Connection:
    """Making one checks the address and the certificate, and touches no network."""

    def __init__(self, address: str, options: FleetOptions) -> None:
        self.options = options
        credentials = options["credentials"] or Credentials()
        self.endpoint = Endpoint(
            "coordinator",
            Address.parse(address),
            credentials,
            options["use_proxy"],
            options["keepalive"],
        )
        agent_id = options["agent_id"]
        if credentials.cert:
            # With `serve_if_refused`, the dates are for the coordinator to object to.
            certified = certified_name(credentials.cert, any_date=options["serve_if_refused"])
            agent_id = agent_id or checks.label("agent_id", certified)
        self.joining = Joining(
            options["model"], agent_id or "", options["carry_over"], options["min_upload"]
        )

    def refusals_to_retry(self) -> tuple[Reason, ...]:
        """Those that may be mended while the agent runs, and that it has been told to wait out."""
        if self.options["serve_if_refused"]:
            return tuple(Reason)
        # In a rotation, the coordinator's token file may change before the agent's does.
        return (Reason.UNAUTHENTICATED,) if self.endpoint.credentials.token_file else ()
