"""`rtsas process`."""

from argparse import Namespace

from rtsas.cli.requests import depth_map, survey_inputs, wants_cluster
from rtsas.errors import PARTLY_DONE
from rtsas.products import process
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    request = process.ProcessRequest(
        args.surveys[0], args.out, args.overwrite, survey_inputs(args), not args.no_export, depth_map(args)
    )
    if len(args.surveys) == 1 and not wants_cluster(args):
        process.run(request, reporter)
        return 0
    from rtsas.campaign import process as campaign
    from rtsas.campaign.cluster import ClusterChoice

    result = campaign.run(request, args.surveys, ClusterChoice(args.workers, args.scheduler), reporter)
    return PARTLY_DONE if result.left_out else 0
