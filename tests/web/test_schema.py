"""`/openapi.json` says what the routes really answer."""

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from pydantic import TypeAdapter
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from harness import packets
from harness.server import running_controller
from harness.simulation import Simulation
from layercast.model.status import ControllerStatus
from layercast.web.encoding import to_json

CONFORMANCE = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
TOKEN = {"Authorization": "Bearer s3cret"}
ENDLESS = "GET /api/v1/events"
SESSION, RECEIVER = "/api/v1/sessions/{name}", "/api/v1/sessions/{name}/receivers/{host}"


@pytest.fixture(scope="module")
def schema():
    with running_controller("--topo", "campus", "--policy", "campus", "--token", "s3cret") as api:
        loaded = schemathesis.openapi.from_dict(api.get("/openapi.json", headers=TOKEN).json())
        loaded.config.update(base_url=str(api.base_url))
        yield loaded


@pytest.fixture(autouse=True)
def no_web_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def operations(schema):
    return [listed.ok() for listed in schema.get_all_operations()]


def test_the_document_is_valid_and_every_answer_has_a_schema(schema):
    schema.validate()
    assert schema.raw_schema["security"] == [{"token": []}]
    for operation in operations(schema):
        responses = operation.definition.raw["responses"]
        assert {"401", "403"} <= responses.keys()
        for code in responses.keys() - {"204"}:
            assert all(kind["schema"] for kind in responses[code]["content"].values())


def test_generated_requests_get_the_documented_answers(schema):
    for operation in (listed for listed in operations(schema) if listed.label != ENDLESS):

        @settings(max_examples=15, suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy())
        def conforms(case):
            case.call_and_validate(headers=TOKEN, checks=CONFORMANCE)

        conforms()


def test_accepted_and_unauthorized_requests_get_the_documented_answers(schema):
    radio, at_lab2 = {"name": "radio"}, {"name": "radio", "host": "lab2"}
    keys = {"source": "lab1", "layer_rates": ["1M", 2e6], "protect": True, "burst": "1s"}
    for method, path, names, body, code in (
        ("PUT", SESSION, radio, keys, 201),
        ("PUT", SESSION, radio, keys | {"receivers": {"lab2": {"max_layers": 1}}}, 200),
        ("PUT", RECEIVER, at_lab2, {"static": True, "max_rate": "2M"}, 200),
        ("GET", f"{SESSION}/receivers", radio, None, 200),
        ("PATCH", RECEIVER, at_lab2, {"static": None}, 200),
        ("PATCH", SESSION, radio, {"burst": "2s"}, 200),
        ("GET", SESSION, radio, None, 200),
        ("GET", "/api/v1/history", {}, None, 200),
        ("GET", "/api/v1/sessions", {}, None, 200),
        ("DELETE", RECEIVER, at_lab2, None, 204),
        ("DELETE", SESSION, radio, None, 204),
    ):
        case = schema[path][method].Case(path_parameters=names, **({"body": body} if body else {}))
        assert case.call_and_validate(checks=CONFORMANCE).status_code == 401
        assert case.call_and_validate(headers=TOKEN, checks=CONFORMANCE).status_code == code


@pytest.mark.parametrize(
    ("topology", "keys"),
    [
        ("ring", {"protect": True, "layer_rates": "1M,2M"}),
        ("ring", {"mode": "replicated", "allow": "10.0.0.2"}),
        ("butterfly", {"routing": "coded"}),
    ],
)
def test_a_status_with_receivers_has_the_documented_keys_and_no_others(topology, keys):
    network = Simulation(topology, **keys)
    source, *others = network.hosts.values()
    network.join(*(host.name for host in others))
    network.subscribe(others[0].name, ["239.99.0.1"])
    network.send(source.name, packets.datagram(source.mac, source.address, "239.99.0.1"))
    network.settle()
    status = TypeAdapter(ControllerStatus).validate_json(
        to_json(network.status()), strict=True, extra="forbid"
    )
    assert status["sessions"][0]["receivers"] and status["plain_groups"]
