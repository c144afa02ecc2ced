"""A run's verdict as JUnit XML, for a build server."""

import time
from pathlib import Path
from xml.etree import ElementTree as Xml

from rtsas.errors import printable

from .bench import BenchOutcome
from .limits import FIGURES


def write_junit(outcome: BenchOutcome, path: Path) -> None:
    """A test for each limit, and one that the run reached its end. Every figure is also a property."""
    name = printable(outcome.plan.name)
    failures = {"ran_to_its_end": printable(outcome.trouble)} | {
        check.name: (f"{FIGURES[check.key]}: {check.measured}, and it must be {check.wanted}" if check.failed else "")
        for check in outcome.checks
        if check.limit is not None
    }
    totals = {"tests": str(len(failures)), "failures": str(sum(map(bool, failures.values()))), "errors": "0"}
    totals["time"] = f"{outcome.judge.sent_s:.1f}"
    started = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(outcome.started_s))
    suites = Xml.Element("testsuites", totals, name="rtsas hil")
    suite = Xml.SubElement(suites, "testsuite", totals, name=name, skipped="0", timestamp=started)
    properties = Xml.SubElement(suite, "properties")
    for check in outcome.checks:
        Xml.SubElement(properties, "property", name=check.name, value=f"{check.value:.6g}")
    for test, failure in failures.items():
        case = Xml.SubElement(suite, "testcase", classname=f"hil.{name}", name=test, time="0")
        if failure:
            Xml.SubElement(case, "failure", message=failure, type="limit").text = failure
    Xml.indent(suites)
    Xml.ElementTree(suites).write(path, encoding="utf-8", xml_declaration=True)
