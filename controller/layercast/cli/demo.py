"""layercast demo: the lab, with the shipped `campus` topology, policy and events."""

from argparse import ArgumentParser

from layercast.cli import lab

run = lab.run


def configure(parser: ArgumentParser) -> None:
    lab.configure(parser, default="campus")
