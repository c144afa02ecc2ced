"""The page in Chromium: on a live chain, and playing a recording."""

import json
import os
import re
import signal
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from browsing import click_map, in_page, topside, until, until_painted, viewer
from onboard import by_ping, onboard, write_config
from rtsas.config import Config
from rtsas.formats.recording import RecordingFile
from rtsas.geodesy import local_m
from rtsas.messages import Ping
from rtsas.topside.digests import Health
from rtsas.topside.packet import packet_of
from support import free_port, scenario, simulated
from watching import only, short_survey, status

MARKUP = "<img src=x onerror=alert(1)>"


def abeam_m(page, starboard_m, ahead_m=0):
    """North and east of places beside the vehicle."""
    pose = in_page(page, "chart.pose")
    offset_m = (ahead_m + 1j * np.asarray(starboard_m)) * np.exp(1j * np.radians(pose["heading_deg"]))
    return pose["place_m"] + np.column_stack([offset_m.real, offset_m.imag])


def assert_drawn(page, simulation, pings):
    expect(page.locator("#sidescan-note")).to_have_text(f"ping {pings - 1}")
    until_painted(page, "#sidescan", 900 * (pings - 1))
    until_painted(page, "#coherence", 60 * (pings - 2))
    until_painted(page, ".layer-depth canvas", 200)
    expect(page.locator("#elements [aria-label=healthy]")).to_have_count(48)
    expect(page.locator("#map .leaflet-control-scale-line")).to_have_text(re.compile(r"\d+ m"))
    assert page.get_attribute("#map path.track", "d").count("L") >= 1
    across_m, _, _, down_m = (np.array(each, float) for each in in_page(page, "plots.profile.data"))
    assert np.ptp(across_m) > 40
    assert np.nanmedian(np.abs(down_m - simulation.floor.down_m(abeam_m(page, across_m)))) < 0.05
    _, high, low, dvl, ours = (np.array(each, float) for each in in_page(page, "plots.velocity.data"))
    assert (low < ours).all() & (ours < high).all()
    assert np.nanmax(np.abs(np.array([ours, dvl])[:, 2:] - simulation.scenario.rig.speed_m_s)) < 0.1
    assert np.isfinite(np.array(in_page(page, "plots.delays.data"), float)).sum(axis=1).min() > 20


def test_live_data_is_drawn_a_killed_node_is_an_alarm_and_a_lost_link_comes_back(browser, short_folder):
    simulation, messages = simulated(scenario(24))
    groups, config = by_ping(messages), write_config(short_folder)
    with ExitStack() as stack:
        chain, server = stack.enter_context(ExitStack()), stack.enter_context(ExitStack())
        vehicle = chain.enter_context(onboard(config))
        link, modem = (each.address.replace("-listen", "") for each in (vehicle.config.downlink, vehicle.config.modem))
        ship = "--link", link, "--modem", modem, "--port", free_port()
        page = stack.enter_context(viewer(browser, server.enter_context(topside(*ship))))
        expect(page.locator("#nodes tr[data-state]")).to_have_count(len(vehicle.config.nodes))
        for number, group in enumerate(groups[:12]):  # one by one, since a link that falls behind is thinned
            vehicle.step(group)
            expect(page.locator("#sidescan-note")).to_have_text(f"ping {number}")
        assert_drawn(page, simulation, 12)
        expect(page.locator("#modem")).to_contain_text("44.0000")
        page.reload()
        assert_drawn(page, simulation, 12)

        os.kill(vehicle.status["bathymetry"].pid, signal.SIGKILL)
        alarm = page.locator("#alarms li", has_text="Node restarted: bathymetry")
        expect(alarm).to_contain_text("If it recurs, read its log")
        expect(page.locator("#nodes tr", has_text="bathymetry").locator("td").last).to_have_text("1")
        expect(page.locator("#modem")).to_contain_text("Node restarted")

        server.close()
        expect(page.locator("#verdict")).to_have_text("Link lost")
        expect(page.locator("#map-panel")).to_have_css("filter", "grayscale(1)")
        server.enter_context(topside(*ship))
        expect(alarm).to_be_visible()
        expect(page.locator("#map-panel")).to_have_css("filter", "none")
        vehicle.step(*groups[12:-1])
        vehicle.finish(groups[-1])
        expect(page.locator("#sidescan-note")).to_have_text("ping 23")
        until_painted(page, ".layer-image canvas", 2000)

        chain.close()
        expect(page.locator("#verdict")).to_have_text("Data stale")
        expect(page.locator("#alarms")).to_contain_text("Connection refused")
        expect(page.locator("#map-panel")).to_have_css("filter", "grayscale(1)")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """It is served, with markup for the names of its file, a head and a node."""
    path = tmp_path_factory.mktemp("played") / f"{MARKUP}.mcap"
    file = RecordingFile(path, Config().processing)
    for topic, message in short_survey()[0]:
        if isinstance(message, Ping):
            named = replace(message.heads[0], head=replace(message.heads[0].head, name=MARKUP))
            file.add(replace(message, heads=(named, *message.heads[1:])), message.context.time_s)
        elif topic == "navigation":
            file.add(message, message.time_s)
            file.add(status(MARKUP, alarms=(MARKUP,)), message.time_s)
    file.close()
    (config := path.with_name("rtsas.toml")).write_text("imaging.enabled = false")
    with topside(path, "--config", config, "--port", 0) as address:
        yield address


@pytest.fixture(scope="module")
def page(browser, recording):
    """At the end of the recording, on a tablet."""
    with viewer(browser, recording, viewport={"width": 820, "height": 1180}) as page:
        expect(page.locator("#sidescan-note")).to_have_text("ping 11")
        expect(page.locator("#pause")).to_have_text("Play")
        yield page


def test_a_recording_plays_seeks_and_stays_paused(page):
    assert_drawn(page, simulated(scenario())[0], 12)
    end_m = in_page(page, "chart.pose.place_m")
    page.fill("#seek", "0.5")
    expect(page.locator("#sidescan-note")).to_have_text("ping 5")
    page.reload()
    expect(page.locator("#sidescan-note")).to_have_text("ping 5")
    page.click("#pause")
    expect(page.locator("#sidescan-note")).to_have_text("ping 11")
    until(page, "async () => (await import('./main.js')).chart.pose.number === 11")
    assert in_page(page, "chart.pose.place_m") == pytest.approx(end_m, abs=0.01)


def test_names_stay_text_and_the_page_fits_a_tablet(page):
    for selector in ("#source", "#elements", "#nodes", "#alarms", "#verdict"):
        expect(page.locator(selector)).to_contain_text(MARKUP)
    assert page.locator("img").count() == 1
    assert page.evaluate("document.documentElement.scrollWidth") == 820


def test_the_tools_measure_and_marks_are_kept_and_exported(page, tmp_path, gdal):
    in_page(page, "void chart.map.setView([0, 0], 3.5, { animate: false })")
    page.click("[data-tool=distance]")
    click_map(page, (0, 5), (6, 13))
    expect(page.locator("#tool-note")).to_have_text(re.compile(r"Distance (9\.9|10\.[01])\d m, bearing 5[23]\.\d°"))
    page.click("[data-tool=shadow]")
    click_map(page, *abeam_m(page, [12, 16], ahead_m=-1).tolist())
    expect(page.locator("#tool-note")).to_contain_text(re.compile(r"Height 1\.[1-4]\d m: a shadow of [34]\.\d\d m"))
    page.click("[data-tool=mark]")
    click_map(page, (place_m := abeam_m(page, [15], ahead_m=-1)[0].tolist()))
    page.keyboard.type(MARKUP + "\n")
    expect(page.locator("#cursor")).to_contain_text(re.compile(r"depth 2\d\.\d\d m.* E [\d.-]+ m.* 9\.500\d+° E"))
    until(page, "() => JSON.parse(localStorage['rtsas-marks']).marks[0].depth_m")
    page.reload()
    expect(page.locator("#map .leaflet-tooltip", has_text=MARKUP)).to_be_attached()
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as(path := tmp_path / "marks.geojson")
    (feature,) = json.loads(gdal("ogr2ogr", "-f", "GeoJSON", "/vsistdout/", path))["features"]
    origin_deg = np.array(in_page(page, "chart.about.origin_deg"))
    assert local_m(np.array(feature["geometry"]["coordinates"][::-1]), origin_deg) == pytest.approx(place_m, abs=0.1)
    true_m = simulated(scenario())[0].floor.down_m(np.array([place_m]))[0]
    assert (feature["properties"]["name"], feature["properties"]["depth_m"]) == (MARKUP, pytest.approx(true_m, abs=0.1))


def test_a_pasted_packet_is_shown_or_refused_with_its_cause(page):
    packet = packet_of(only(Health, short_survey()[1])[-1], ["too-fast"], []).hex()
    page.click("text=Read a modem packet")
    page.fill("#packet", packet[:10] + packet[12:] + "00")
    expect(page.locator("#packet-note")).to_contain_text("checksum is wrong")
    page.fill("#packet", packet)
    expect(page.locator("#modem")).to_contain_text("Too fast for overlap")
    expect(page.locator("#map .leaflet-tooltip", has_text="by modem")).to_be_attached()


def test_the_pages_geodesy_is_the_processors(page):
    origin_deg = 78.2, 179.99
    script = """async ([place, origin]) => {
        const { toDegrees, toMetres } = await import("./geodesy.js");
        return [toDegrees(place, origin), toMetres(toDegrees(place, origin), origin)];
    }"""
    place_deg, back_m = page.evaluate(script, [[-9000, 7000], list(origin_deg)])
    assert place_deg[1] < -179
    assert local_m(np.array(place_deg), np.array(origin_deg)) == pytest.approx([-9000, 7000], abs=0.01)
    assert back_m == pytest.approx([-9000, 7000], abs=0.01)
