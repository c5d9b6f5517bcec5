"""All that is wrong in a controller's network and sessions."""

from layercast.control.controller import Controller
from layercast.control.warnings import network, sessions
from layercast.model.warnings import Finding

CHECKS = (
    sessions.of_sources,
    sessions.of_viewers,
    sessions.of_delivery,
    network.of_switches,
    network.of_features,
    network.of_ports,
    network.of_measurements,
    network.of_links,
)


def findings(controller: Controller) -> list[Finding]:
    return [finding for check in CHECKS for finding in check(controller)]
