"""`rtsas export`."""

from argparse import Namespace
from pathlib import Path

from rtsas.cli.requests import depth_map
from rtsas.products import export
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    request = export.ExportRequest(
        results=args.results,
        formats=tuple(dict.fromkeys(args.format)),
        out=Path(args.out) if args.out else None,
        out_is_folder=bool(args.out) and args.out.endswith("/"),
        overwrite=args.overwrite,
        depth_map=depth_map(args),
    )
    export.run(request, reporter)
    return 0
