import pytest
from support.processes import COMMAND, Process
from support.service import Service


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """For the tests that leave it running, and do not mind what it has learned."""
    log = tmp_path_factory.mktemp("service") / "log"
    service = Service(lambda *flags: Process([*COMMAND, *flags], log)).start()
    yield service
    service.process.crash()
    assert "Traceback" not in service.process.output
