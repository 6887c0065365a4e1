"""How an agent reaches its coordinator, and who it is there."""

from banditfleet.agent._options import FleetOptions
from banditfleet.agent.state.resuming import Joining
from banditfleet.common import checks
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
            certified = certified_name(credentials.cert)
            agent_id = agent_id or checks.label("agent_id", certified)
        self.joining = Joining(
            options["model"], agent_id or "", options["carry_over"], options["min_upload"]
        )
