"""The `layercast demo` command, which runs the lab on the shipped `campus` files."""

from argparse import ArgumentParser

from layercast.cli import lab

run = lab.run


def configure(parser: ArgumentParser) -> None:
    lab.configure(parser, default="campus")
