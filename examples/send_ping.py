"""Sends pings to rtsas, as a sonar's driver would (docs/interfaces.md).

    python send_ping.py tcp|zmq HOST PORT

The sonar here is made up: one head to starboard with two rows of four elements, which hears a test pattern.
"""

import socket
import struct
import sys
import time

import numpy as np

ROWS, ELEMENTS, SAMPLES, PULSE, PINGS = 2, 4, 1000, 50, 3
CARRIER_HZ, BAND_HZ, RATE_HZ, FIRST_SAMPLE_S, TX_LENGTH_M, RX_LENGTH_M = 300e3, 60e3, 75e3, 0.0, 0.05, 0.03
TX_M, BORESIGHT = (0.0, 0.2, 0.0), (0.0, 0.96, 0.28)
RX_M = np.array([[(0.03 * element, 0.2, 0.1 * row) for element in range(ELEMENTS)] for row in range(ROWS)])
REPLICA = np.ones(PULSE)  # the pulse as sent, at baseband
INT16_IQ, LAST_OF_SURVEY = 1, 1


def ping_bytes(number: int, time_s: float, sound_speed_m_s: float, samples: np.ndarray, last: bool) -> bytes:
    """`samples` is (rows, elements, samples, 2), with I then Q. `time_s` is UNIX time at the start of the pulse."""
    numbers = CARRIER_HZ, BAND_HZ, RATE_HZ, FIRST_SAMPLE_S, TX_LENGTH_M, RX_LENGTH_M, *TX_M, *BORESIGHT
    head = struct.pack("<16s12dHHIII", b"starboard", *numbers, *samples.shape[:3], len(REPLICA), INT16_IQ)
    head += RX_M.astype("<f8").tobytes() + REPLICA.astype("<c8").tobytes() + samples.astype("<i2").tobytes()
    flags = LAST_OF_SURVEY if last else 0
    return struct.pack("<4sHHIIqdd", b"RTSP", 1, 1, 40 + len(head), flags, number, time_s, sound_speed_m_s) + head


def main(transport: str, host: str, port: str) -> None:
    if transport == "zmq":
        import zmq

        link = zmq.Context.instance().socket(zmq.PUSH)
        link.connect(f"tcp://{host}:{port}")
        send = link.send
    else:
        link = socket.create_connection((host, int(port)))
        send = link.sendall
    with link:
        for number in range(PINGS):
            pattern = (np.arange(ROWS * ELEMENTS * SAMPLES * 2) + number) % 2001 - 1000
            samples = pattern.reshape(ROWS, ELEMENTS, SAMPLES, 2)
            send(ping_bytes(number, time.time(), 1490.0, samples, last=number == PINGS - 1))
            time.sleep(0.1)
    if transport == "zmq":
        zmq.Context.instance().term()  # waits until all is sent


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in ("tcp", "zmq"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
