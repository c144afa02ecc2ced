"""The misalignment between the sides, and the error of the sound speed."""

from dataclasses import dataclass, field
from pathlib import Path

from rtsas.chain import navigate
from rtsas.errors import InputError
from rtsas.formats.findings import as_json, finding_line
from rtsas.formats.sources import counted
from rtsas.navigation.micronav.calibration import PASSES, SideCalibration, calibrate
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.reporter import Reporter


@dataclass(frozen=True)
class CalibrateRequest:
    survey: Path
    inputs: SurveyInputs = field(default_factory=SurveyInputs)


def run(request: CalibrateRequest, reporter: Reporter) -> SideCalibration:
    with (
        open_survey(request.survey, request.inputs, reporter) as survey,
        reporter.progress("Calibrating", PASSES * len(survey.source)) as advance,
    ):
        found = calibrate(lambda: counted(survey.messages(), advance), survey.config, navigate)
    for finding in found.findings:
        line = f"{request.survey}: {finding_line(as_json(finding))}"
        if finding.withholds_velocity and finding.withholds_order:
            raise InputError(f"{line}. A calibration would be wrong until that is mended")
        reporter.warn(line)
    if not found.pings:
        raise InputError(
            f"{request.survey}: no ping could be used. Calibration needs two rows, pings that overlap, "
            "and sides within about 3 degrees of each other"
        )
    return found
