"""A wrong installation on a live chain: who is told, and that the configuration mends it."""

import json
import socket

import pytest

from onboard import by_ping, onboard, write_config
from rtsas.addresses import parse_address
from rtsas.formats.stored import read_table
from rtsas.topside.packet import read_packet
from support import LIVELY, TIMEOUT_S, fetched, misreported, rtsas

PINGS = 24
MENDED = '[installation]\nnegate_roll = true\nhead = [{name = "port", reverse_rows = true}]\n'


def connected(address):
    return socket.create_connection(("127.0.0.1", parse_address(address).port), TIMEOUT_S)


@pytest.mark.long
@pytest.mark.parametrize("mended", [False, True], ids=["wrong", "mended"])
def test_everyone_is_told_unless_the_configuration_mends_it(mended, short_folder):
    groups = by_ping(misreported(LIVELY, roll_negated=True, rows_swapped="port"))[:PINGS]
    config = write_config(short_folder)
    config.write_text(config.read_text() + "\n" + MENDED * mended)
    with onboard(config) as vehicle, connected(vehicle.config.velocity[0].address) as ins, ins.makefile() as lines:
        vehicle.heartbeats("velocity")
        for count, group in enumerate(groups[:-1], 1):
            vehicle.step(group)
            vehicle.settle(count)
        vehicle.heartbeats("monitor")
        with connected(vehicle.config.modem.address) as modem, modem.makefile("rb") as packets:
            alarms = read_packet(packets.read(32)).alarms
        metrics = fetched(vehicle.config.monitor.address + "/metrics")
        status = rtsas("status", "--config", config, "--wait", TIMEOUT_S)
        summary, folder = vehicle.finish(groups[-1])
        velocities = [json.loads(lines.readline()) for _ in range(PINGS)]
    told = {
        "status": "ALARM micronav: integrity: attitude" in status.stdout and status.returncode == 1,
        "metrics": 'rtsas_integrity_finding{kind="attitude' in metrics,
        "modem": "soundings-doubted" in alarms,
        "summary": bool(summary["integrity"]),
        "log": "integrity: attitude" in vehicle.log(),
        "INS": not velocities[-1]["velocity_valid"],
        "orders": set(read_table(folder / "soundings.csv")["iho_order"]) == {"none"},
    }
    assert told == dict.fromkeys(told, not mended)
