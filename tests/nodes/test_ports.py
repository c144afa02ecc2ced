"""The nodes that face the vehicle, in the test's own event loop, on each kind of port."""

import asyncio
import os
import socket
import sys
import tty
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

from rtsas.addresses import parse_address
from rtsas.bus.status import End
from rtsas.config import Config, InputConfig, SonarConfig
from rtsas.errors import InputError
from rtsas.ingest.checks import check_head
from rtsas.messages import RawPing, SoundSpeed
from rtsas.nodes.ports import Port
from rtsas.nodes.sensors import Sensors
from rtsas.nodes.sonar import Sonar
from rtsas.sim.hardware import ping_bytes, sentence
from rtsas.vehicle.readings import SensorReading
from support import TIMEOUT_S, free_port, needs, pings_of, scenario, simulated

EXAMPLES = Path(__file__).parents[2] / "examples"
PASHR = sentence("PASHR,120000.00,224.19,T,-01.26,+00.83,+00.00,0.1,0.1,0.2,1,1")


@asynccontextmanager
async def opened(worker):
    """Gives the queue of what it feeds to ingest."""
    fed = asyncio.Queue()
    async with asyncio.timeout(TIMEOUT_S):
        await worker.open(fed.put_nowait)
        try:
            yield fed
        finally:
            await worker.close(None)


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def run(*command):
    assert await (await asyncio.create_subprocess_exec(*map(str, command))).wait() == 0


@pytest.mark.parametrize(("sender", "scheme"), [("python", "tcp"), ("python", "zmq"), ("c", "tcp")])
async def test_the_example_senders_send_what_they_say(tmp_path, sender, scheme):
    port, command = free_port(), [sys.executable, EXAMPLES / "send_ping.py", scheme]
    if sender == "c":
        command = [tmp_path / "send_ping"]
        await run(
            needs("cc"),
            "-std=c99",
            "-Wall",
            "-Wextra",
            "-Wpedantic",
            "-Werror",
            "-o",
            *command,
            EXAMPLES / "send_ping.c",
        )
    async with opened(sonar := Sonar(Config(sonar=SonarConfig(f"{scheme}-listen://:{port}")))) as fed:
        await run(*command, "127.0.0.1", port)
        messages = [await fed.get() for _ in range(7)]
        assert [type(message) for message in messages] == [SoundSpeed, RawPing] * 3 + [End]
        assert (
            set(sonar.rejected) <= {"a sender left, or sent more than sonar.max_ping_mb"}
            if scheme == "zmq"
            else not sonar.rejected
        )
    assert messages[0].at_sonar_m_s == 1490
    for number, ping in enumerate(messages[1::2]):
        ((head, samples),) = ((echoes.head, echoes.samples) for echoes in ping.heads)
        check_head(head, samples.shape, samples.dtype)
        assert (ping.number, head.name, head.carrier_hz, head.rx_length_m) == (number, "starboard", 300e3, 0.03)
        assert (samples.shape, head.replica.tolist()) == ((2, 4, 1000, 2), [1] * 50)
        assert np.array_equal(samples.ravel(), (np.arange(16_000) + number) % 2001 - 1000)
        assert head.rx_position_m[1, 2].tolist() == [0.06, 0.2, 0.1]


async def test_over_zeromq_garbage_and_an_oversized_message_are_counted_and_the_next_ping_arrives():
    port, ping = free_port(), pings_of(simulated(scenario())[1])[0]
    sonar = Sonar(Config(sonar=SonarConfig(f"zmq-listen://:{port}", latency_s=0.25, max_ping_mb=1)))
    async with opened(sonar) as fed:
        with zmq.Context() as context:
            for count, data in (1, b"rubbish"), (3, bytes(2 << 20)), (9, ping_bytes(ping)):  # each leaving counts too
                with context.socket(zmq.PUSH) as link:
                    link.linger = 0
                    link.connect(f"tcp://127.0.0.1:{port}")
                    link.send(data)
                    await until(lambda count=count: sonar.rejected.total() >= count or not fed.empty())
    assert sonar.rejected["bytes that are no ping"] == 1
    assert (fed.qsize(), fed.get_nowait().time_s) == (1, ping.time_s - 0.25)


@pytest.mark.parametrize("scheme", ["udp", "tcp-listen"])
async def test_sentences_come_in_on_a_port_that_listens(scheme):
    port = free_port()
    async with opened(Sensors(Config(input=(InputConfig(f"{scheme}://:{port}"),)))) as fed:
        with socket.socket(type=socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM) as ins:
            ins.connect(("127.0.0.1", port))
            ins.send(PASHR[:20])
            ins.send(PASHR[20:])
            assert (await fed.get()).angles_deg.tolist() == [[-1.26, 0.83, 224.19]]


async def test_a_sensor_that_starts_late_or_hangs_up_is_an_alarm_until_it_is_found():
    port = free_port()
    async with opened(
        sensors := Sensors(Config(input=(InputConfig(f"tcp://127.0.0.1:{port}", clock="arrival"),)))
    ) as fed:
        await until(sensors.alarms)
        assert sensors.alarms() == [f"input[1] at tcp://127.0.0.1:{port} cannot be opened: Connection refused"]
        links = asyncio.Queue()
        async with await asyncio.start_server(lambda _, link: links.put_nowait(link), "127.0.0.1", port):
            for _ in range(2):
                (link := await links.get()).write(PASHR + PASHR[:20])
                assert (await fed.get()).angles_deg[0, 2] == 224.19
                assert sensors.alarms() == []
                link.close()
            await until(lambda: sensors.rejected == {"input[1]: sentence was cut off": 2})


async def test_a_serial_line_carries_sentences_in_and_velocity_out_and_is_opened_again_when_plugged_back(tmp_path):
    device = tmp_path / "ttyINS"
    out = Port("velocity[1]", parse_address(f"serial://{device}"), 9600)
    async with opened(
        sensors := Sensors(Config(input=(InputConfig(f"serial://{device}", 9600, clock="arrival"),)))
    ) as fed:
        await out.open()
        for _ in range(2):
            await until(lambda: "No such file" in sensors.ports[0].trouble and "No such file" in out.trouble)
            ins, line = os.openpty()
            tty.setraw(line)
            device.symlink_to(os.ttyname(line))
            await until(lambda: not (sensors.ports[0].trouble or out.trouble))
            os.write(ins, PASHR)
            assert (await fed.get()).angles_deg[0, 2] == 224.19
            out.send(b":BS,1,2,3,A\r\n")
            assert await asyncio.to_thread(os.read, ins, 99) == b":BS,1,2,3,A\r\n"
            device.unlink()
            os.close(ins), os.close(line)
            out.send(b"to nobody")
        await out.close()


async def test_a_slow_serial_line_skips_reports_while_its_driver_holds_old_ones(monkeypatch):
    ins, line = os.openpty()
    tty.setraw(line)
    await (port := Port("velocity[1]", parse_address(f"serial://{os.ttyname(line)}"), 9600)).open()
    async with asyncio.timeout(TIMEOUT_S):
        await until(lambda: port._peers and port._peers[0].line)
        for waiting, missed in (300, 1), (200, 0):  # a quarter of a second is 240 bytes
            monkeypatch.setattr("serial.Serial.out_waiting", waiting)  # a pseudo-terminal queues nothing
            assert port.send(b"%d\n" % waiting) == missed
        assert await asyncio.to_thread(os.read, ins, 99) == b"200\n"
        await port.close()
    os.close(ins), os.close(line)


async def test_velocity_goes_out_over_udp():
    with socket.socket(type=socket.SOCK_DGRAM) as ins:
        ins.settimeout(TIMEOUT_S)
        ins.bind(("127.0.0.1", 0))
        await (port := Port("velocity[1]", parse_address(f"udp://:{ins.getsockname()[1]}"))).open()
        assert (port.send(b"{}\n"), ins.recv(99)) == (0, b"{}\n")
        await port.close()


async def test_a_reader_that_stalls_loses_whole_reports_and_costs_the_other_none():
    where, report = ("127.0.0.1", free_port()), b"x" * 499 + b"\n"
    await (port := Port("velocity[1]", parse_address(f"tcp-listen://:{where[1]}"))).open()
    async with asyncio.timeout(TIMEOUT_S):
        with socket.create_connection(where):
            reader, writer = await asyncio.open_connection(*where)
            await until(lambda: len(port._peers) == 2)
            sent = missed = 0
            while missed < 100:
                missed, sent = missed + port.send(report), sent + 1
                assert await reader.readline() == report
            assert sent < 5000
            link = port._peers[0].transport.get_extra_info("socket")
            assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == 5000
            assert max(peer.transport.get_write_buffer_size() for peer in port._peers) <= len(report)
            writer.close()
            await port.close()


async def test_the_date_outlasts_a_restart_and_a_port_whose_clock_is_not_trusted():
    ports, state = (free_port(), free_port()), None
    inputs = InputConfig(f"udp://:{ports[0]}"), InputConfig(f"udp://:{ports[1]}", use=("fix",), clock="arrival")
    wrong = sentence("GPRMC,120000,A,4807.0,N,01131.0,E,,,010306,,")
    for date in sentence("GPZDA,115959.00,09,09,2001,00,00"), b"":
        sensors = Sensors(Config(input=inputs))
        sensors.resume(state) if state else None
        async with opened(sensors) as fed:
            with socket.socket(type=socket.SOCK_DGRAM) as link:
                for data, port in (date, ports[0]), (wrong, ports[1]):
                    link.sendto(data, ("127.0.0.1", port))
                await fed.get()
                link.sendto(PASHR, ("127.0.0.1", ports[0]))
                assert (await fed.get()).time_s.tolist() == [1_000_036_800]
        state = sensors.state()


async def test_of_two_ports_with_one_quantity_the_first_is_heard_until_it_falls_silent(monkeypatch):
    inputs = InputConfig(f"udp://:{free_port()}", use=("depth",)), InputConfig(f"udp://:{free_port()}")
    async with opened(sensors := Sensors(Config(input=inputs))) as fed:
        monkeypatch.setattr("rtsas.nodes.sensors._HANDOVER_S", TIMEOUT_S)
        sensors.take(SensorReading("depth", (1,)), "input[1]", inputs[0], 0)
        with pytest.raises(InputError, match=r"depth is taken from input\[1\]"):
            sensors.take(SensorReading("depth", (2,)), "input[2]", inputs[1], 1)
        monkeypatch.setattr("rtsas.nodes.sensors._HANDOVER_S", 0)
        sensors.take(SensorReading("depth", (3,)), "input[2]", inputs[1], 2)
        assert [fed.get_nowait().depth_m[0] for _ in range(fed.qsize())] == [1, 3]
