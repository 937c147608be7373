"""Runs each scenario against each SDK."""

from collections.abc import Callable, Iterator

import pytest

from rig.agents import COMMANDS, Agent, App
from rig.fixtures import Site
from rig.relay import Relay
from rig.waiting import Address


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--agents", default=",".join(COMMANDS), help="the SDKs to test")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "sdk" in metafunc.fixturenames:
        metafunc.parametrize("sdk", metafunc.config.getoption("agents").split(","))


@pytest.fixture(scope="session")
def agents(pytestconfig: pytest.Config) -> Iterator[dict[str, Agent]]:
    started = {name: Agent(name) for name in pytestconfig.getoption("agents").split(",")}
    yield started
    for agent in started.values():
        agent.kill()


@pytest.fixture
def apps(
    agents: dict[str, Agent], site: Site, relay_to: Callable[[Address], Relay]
) -> dict[str, App]:
    """All the SDKs, not yet connected, for a scenario whose slow fault they can share."""
    return {name: App(agent, site, relay_to) for name, agent in agents.items()}


@pytest.fixture
def app(apps: dict[str, App], sdk: str) -> App:
    return apps[sdk].connect()
