"""A short survey sent round and round, for trials too fast for the simulator, or with no core to spare for it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from rtsas.messages import Input, RawPing, SoundSpeed


def looped(messages: Sequence[Any], period_s: float, pings: int) -> Iterator[Input]:
    """Times and ping numbers go on rising. The echoes and the attitude jump where one lap meets the next."""
    lap = [message for message in messages if isinstance(message, RawPing)]
    lap_s = len(lap) * period_s
    latest_s = {type(message): -float("inf") for message in messages}
    for laps in count():
        for message in messages:
            if isinstance(message, SoundSpeed):
                yield message
            elif isinstance(message, RawPing):
                number = message.number + laps * len(lap)
                yield replace(message, number=number, time_s=message.time_s + laps * lap_s)
                if number + 1 >= pings:
                    return
            elif (new := (time_s := message.time_s + laps * lap_s) > latest_s[type(message)] + 1e-3).any():
                # The sensors start before the first ping, and would overlap the lap before.
                arrays = {name: value[new] for name, value in vars(message).items() if hasattr(value, "shape")}
                latest_s[type(message)] = time_s[-1]
                yield replace(message, **arrays | {"time_s": time_s[new]})
