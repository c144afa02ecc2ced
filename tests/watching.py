"""A survey as the topside sees it, with no process and no socket."""

import json
from functools import cache

from rtsas.bus.status import Status
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.messages import ping_time_s
from rtsas.topside.digester import Digester, topics_of
from rtsas.topside.patches import Draft
from rtsas.topside.picture import MOST_LINES, Picture
from support import scenario, simulated


def digested(published):
    """From a chain's messages with their topics, by the pings' own clock."""
    digester, digests, now_s = Digester(None), [], 0.0
    for topic, message in published:
        if topic in topics_of(Config()):
            now_s = max(now_s, ping_time_s(message))
            digests += digester.add(message, now_s) + digester.tick(now_s)
    return digests + digester.tick(now_s + 0.5)


@cache
def short_survey():
    """Its chain's messages, and their digests."""
    published = list(Chain(Config()).run(simulated(scenario())[1]))
    return published, digested(published)


def only(kind, digests):
    return [each for each in digests if isinstance(each, kind)]


def pictured(digests, picture=None):
    picture = picture or Picture(0)
    for digest in digests:
        picture.add(digest.patch() if isinstance(digest, Draft) else digest, 0)
    picture.tick(0, 0)
    return picture


def news_of(picture, after=None, lines=MOST_LINES):
    return json.loads(picture.news(*((after["epoch"], after["news"]) if after else ("", -1)), lines))


def status(node, pid=1, **fields):
    counts = {"pings_in": 0, "pings_out": 0, "dropped": {}, "rejected": {}, "mended": {}, "restarts": 0}
    return Status(node, pid, **{"ready": True, "busy_s": 0.0, "ended": ""} | counts | fields)
