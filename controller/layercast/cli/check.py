"""The `layercast check` command, which checks files without running anything."""

from argparse import ArgumentParser, Namespace

from layercast.cli import flags
from layercast.cli.progress import working


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files given together must fit together"
    )
    flags.add_undirected(parser)
    flags.add_plugin(parser)
    flags.add_json(parser)


def run(arguments: Namespace) -> int:
    with working("checking") as progress:
        from layercast.cli.display import print_json, tell
        from layercast.experiments.checking import check
        from layercast.experiments.plugins import Plugins
        from layercast.formats.topology.foreign import Assumptions

        assumed, plugins = Assumptions(undirected=arguments.undirected), Plugins(arguments.plugin)
        findings = check(arguments.files, assumed, plugins.methods, progress)
    for finding in findings:
        if not finding.ok:
            tell(f"layercast: {finding.message}")
        elif not arguments.json:
            print(f"{finding.file}: {finding.kind}, {finding.message}")
    if arguments.json:
        print_json({"files": [finding._asdict() for finding in findings]})
    return 0 if all(finding.ok for finding in findings) else 2
