"""The `layercast check` command, which checks files without running anything."""

from argparse import ArgumentParser, Namespace

from layercast.cli import flags


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files given together must fit together"
    )
    flags.add_json(parser)


def run(arguments: Namespace) -> int:
    from layercast.cli.display import print_json, tell
    from layercast.offline.checking import check

    findings = check(arguments.files)
    for finding in findings:
        if not finding.ok:
            tell(f"layercast: {finding.message}")
        elif not arguments.json:
            print(f"{finding.file}: {finding.kind}, {finding.message}")
    if arguments.json:
        print_json({"files": [finding._asdict() for finding in findings]})
    return 0 if all(finding.ok for finding in findings) else 2
