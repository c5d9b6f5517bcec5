"""The checks that find what is wrong. Each takes a controller, and yields findings."""

from layercast.control.warnings import network, sessions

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
