"""The findings of a whole run: how they are gathered, worded, and applied to soundings that were already written."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rtsas.messages import Finding

MAX_FINDINGS = 200  # in one run; beyond that, a new one extends the last of its kind


def gathered(earlier: Sequence[Finding], latest: Iterable[Finding]) -> tuple[Finding, ...]:
    """One finding for each unbroken span of a kind and subject, in the order in which they were found."""
    findings = list(earlier)
    for new in latest:
        alike = [n for n, each in enumerate(findings) if (each.kind, each.subject) == (new.kind, new.subject)]
        if alike and (new.first_ping <= findings[alike[-1]].last_ping + 1 or len(findings) >= MAX_FINDINGS):
            old = findings[alike[-1]]
            first_ping = min(old.first_ping, new.first_ping)
            findings[alike[-1]] = replace(old, first_ping=first_ping, last_ping=max(old.last_ping, new.last_ping))
        else:
            findings.append(new)
    return tuple(findings)


def as_json(finding: Finding) -> dict[str, Any]:
    return {**asdict(finding), "message": finding.message}


def finding_line(finding: dict[str, Any]) -> str:
    """For standard error and for reports, from `as_json`."""
    flags = ("withholds_velocity", "velocity"), ("withholds_order", "IHO order")
    withheld = " and ".join(name for key, name in flags if finding[key])
    where = f"integrity: {finding['kind']}, pings {finding['first_ping']} to {finding['last_ping']}"
    return f"{where}{f', {withheld} withheld' if withheld else ''}: {finding['message']}"


def withhold_orders(soundings: Path, findings: Iterable[Finding]) -> None:
    """Rewrite soundings.csv with no order in the findings' spans. A finding may come long after its first ping.

    The ping is a row's first cell, and the order its last. The file is replaced whole or not at all.
    """
    spans = [range(each.first_ping, each.last_ping + 1) for each in findings if each.withholds_order]
    if not spans:
        return
    partial = soundings.with_name(f".{soundings.name}.partial")
    try:
        with soundings.open("rb") as rows, partial.open("wb") as out:
            out.write(rows.readline())
            ping = b""
            withheld = False
            for row in rows:
                if not (ping and row.startswith(ping)):
                    ping = row[: row.index(b",") + 1]
                    withheld = any(int(ping[:-1]) in span for span in spans)
                out.write(row[: row.rindex(b",")] + b",none\n" if withheld else row)
            out.flush()
            os.fsync(out.fileno())
        partial.replace(soundings)
    finally:
        partial.unlink(missing_ok=True)
