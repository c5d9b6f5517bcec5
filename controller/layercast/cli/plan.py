"""The `layercast plan` command, which plans a network offline."""

from argparse import ArgumentParser, Namespace

from layercast.cli import flags, settings
from layercast.cli.progress import working


def configure(parser: ArgumentParser) -> None:
    flags.add_scenario(parser)
    parser.add_argument("--plot", metavar="FILE", help="draw the trees (.png, .svg or .pdf)")
    parser.add_argument(
        "--bound",
        action="store_true",
        help="add the highest rate that all receivers could have at once, by a linear program",
    )
    settings.add_flags(parser)


def run(arguments: Namespace) -> None:
    with working("reading the files") as progress:
        from layercast.cli.display import show_status
        from layercast.experiments.planning import plan_scenario

        flags.check_plot(arguments.plot, arguments.topo)
        scenario = flags.scenario(arguments)
        for note in scenario.topology.notes:
            progress.tell(f"note: {note}")
        document = plan_scenario(scenario, arguments.bound, progress)
        for note in document["notes"][len(scenario.topology.notes) :]:
            progress.tell(f"note: {note}")
        if arguments.plot:
            from layercast.experiments.figures.plan import plot_plan

            progress("drawing")
            plot_plan(document, arguments.plot)
    show_status(document, arguments.json)
