"""What a user gets from a run: its files, read back."""

from types import SimpleNamespace

from rtsas.config import Config
from rtsas.formats.stored import read_table
from rtsas.messages import Navigation, Soundings
from rtsas.products.process import process_messages


def processed(messages, folder, config=None):
    """`navigation` and `sounded` are the messages as they were published, and `rows` and `soundings` the files."""
    heard = []
    summary = process_messages(messages, config or Config(), folder, listen=lambda _, message: heard.append(message))
    return SimpleNamespace(
        summary=summary,
        findings=summary["integrity"],
        kinds={finding["kind"] for finding in summary["integrity"]},
        navigation=[message for message in heard if isinstance(message, Navigation)],
        sounded=[message for message in heard if isinstance(message, Soundings)],
        rows=read_table(folder / "navigation.csv"),
        soundings=read_table(folder / "soundings.csv"),
    )
