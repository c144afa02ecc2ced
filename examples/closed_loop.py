"""A vehicle that holds a line across a current that it does not know of, by steering from rtsas's velocity.

    rtsas hil closed-loop &
    python examples/closed_loop.py

It sends its true poses to the simulator, and rtsas sends back what it makes of the echoes. The autopilot has that
velocity and a compass, and nothing else. Level vectors are complex: north + j east. The line runs north.
"""

import argparse
import cmath
import json
import math
import socket
import time
from collections import deque
from contextlib import suppress

STEP_S, SPEED_M_S, CURRENT_M_S, DEPTH_M = 0.02, 1.4, 0.15j, 20.0
LOOK_AHEAD_M, TURN_RAD_S, LAG_S = 6.0, math.radians(3), 0.5
AHEAD_S, QUIET_S = 0.6, 5.0


class Vehicle:
    def __init__(self) -> None:
        self.time_s, self.place_m, self.heading_rad, self._turn_rad_s = time.time(), 0j, 0.0, 0.0

    def step(self, rudder: float) -> None:
        self._turn_rad_s += (max(-1, min(rudder, 1)) * TURN_RAD_S - self._turn_rad_s) * STEP_S / LAG_S
        self.heading_rad += self._turn_rad_s * STEP_S
        self.place_m += (cmath.rect(SPEED_M_S, self.heading_rad) + CURRENT_M_S) * STEP_S
        self.time_s += STEP_S

    def pose(self) -> bytes:
        place = {"north_m": self.place_m.real, "east_m": self.place_m.imag, "depth_m": DEPTH_M}
        angles = {"roll_deg": 0, "pitch_deg": 0, "heading_deg": math.degrees(self.heading_rad)}
        return json.dumps({"time_s": self.time_s} | place | angles).encode()


class Autopilot:
    def __init__(self) -> None:
        self.place_m, self.time_s, self._velocity_m_s = 0j, 0.0, 0j

    def take(self, report: dict, heading_rad: float) -> None:
        """The heading is that at the report's time of validity."""
        velocity_m_s = complex(report["vx"], report["vy"]) * cmath.rect(1, heading_rad)
        time_s = report["time_of_validity"] / 1e6
        if self.time_s:
            self.place_m += (velocity_m_s + self._velocity_m_s) / 2 * (time_s - self.time_s)
        self.time_s, self._velocity_m_s = time_s, velocity_m_s

    def rudder(self) -> float:
        """Turns the course over the ground towards a point on the line ahead."""
        wanted_rad = math.atan2(-self.place_m.imag, LOOK_AHEAD_M)
        return 15 * (wanted_rad - cmath.phase(self._velocity_m_s))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--poses", type=int, default=7510, metavar="PORT", help="the scenario's path.address")
    parser.add_argument("--velocity", type=int, default=7511, metavar="PORT", help="its chain.velocity")
    parser.add_argument(
        "--quiet", type=float, default=QUIET_S, metavar="S", help="with no velocity, after which it ends"
    )
    args, vehicle, pilot, past = parser.parse_args(), Vehicle(), Autopilot(), deque(maxlen=10_000)
    start = now = None  # the truth at the first valid report and at the latest
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link, suppress(KeyboardInterrupt):
        link.bind(("127.0.0.1", args.velocity))
        due_s = told_s = heard_s = time.monotonic()
        validity_s = math.inf
        while not start or time.monotonic() - heard_s < args.quiet:
            # It keeps to real time, but waits for a bench that falls behind.
            if time.monotonic() >= due_s and vehicle.time_s - validity_s < AHEAD_S + (time.monotonic() - heard_s) / 4:
                vehicle.step(pilot.rudder())
                past.append((vehicle.time_s, vehicle.place_m, vehicle.heading_rad))
                link.sendto(vehicle.pose(), ("127.0.0.1", args.poses))
                due_s = max(due_s + STEP_S, time.monotonic() - 0.1)
            link.settimeout(max(due_s - time.monotonic(), 1e-3))
            try:
                report = json.loads(link.recv(4096))
            except TimeoutError:
                continue
            heard_s, validity_s = time.monotonic(), report["time_of_validity"] / 1e6
            while len(past) > 1 and past[0][0] < validity_s - STEP_S / 2:
                past.popleft()
            if report["velocity_valid"]:
                start, now = start or past[0], past[0]
                pilot.take(report, now[2])
            if start and now and heard_s > told_s + 2:
                told_s = heard_s
                print(f"{now[0] - start[0]:4.0f} s: {(now[1] - start[1]).imag:+.3f} m off the line", flush=True)
    if not (start and now):
        raise SystemExit("No valid velocity came")
    seconds, run_m = now[0] - start[0], now[1] - start[1]
    print(f"After {seconds:.1f} s it is {run_m.imag:+.3f} m off the line, and believes {pilot.place_m.imag:+.3f} m.")
    print(f"By the compass alone it would be {CURRENT_M_S.imag * seconds:+.3f} m off.")


if __name__ == "__main__":
    main()
