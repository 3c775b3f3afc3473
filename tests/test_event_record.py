"""The earthquake's catalogue record: reading it, and what it says of the surface."""

import tomllib
from dataclasses import replace

import numpy as np
import obspy
import pytest
import synthetic
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from obspy.imaging.beachball import aux_plane
from scipy import stats

import bayesfault as bf
from bayesfault._config.event import Event
from bayesfault._data.dataset import Dataset, State
from bayesfault._data.event_record import EventRecord, frame_of
from bayesfault._geometry.segment import Segment
from bayesfault._model.surface_prior import BentPlane
from bayesfault._setup.inputs import gather

#: Made up: a thrust on the plane of `synthetic.events`, whose centroid is 9.5 s after its start.
NDK = """\
PDEW 2021/03/04 13:27:34.2 -38.12  179.81  21.5 6.2 6.8 OFF E. COAST OF N. ISLAN
C202103041327A   B: 88  166  40 S: 96  189  50 M: 41   52 125 CMT: 1 TRIHD:  6.0
CENTROID:      9.5 0.1 -38.00 0.01  179.90 0.01  25.0  0.4 FREE S-20210601000000
26  1.732 0.010 -0.203 0.010 -1.529 0.010 -0.342 0.010 -0.940 0.010 -0.557 0.010
V10   2.000 75 290   0.000  0  20  -2.000 15 110   2.000  20 30   90 200 60   90
"""
KEYS = {"mw": 6.801, "strike_deg": 20, "dip_deg": 30, "rake_deg": 90}
KEYS |= {"lon": 179.9, "lat": -38, "depth_km": 25, "origin_time": "2021-03-04T13:27:34.200"}
KEYS |= {"hypocentre_lon": 179.81, "hypocentre_lat": -38.12, "hypocentre_depth_km": 21.5}
RECORD = Event(**KEYS, either_plane=True)


@pytest.fixture
def table(tmp_path):
    return synthetic.write_csv(tmp_path / "events.csv", synthetic.events(40))


@pytest.fixture
def ndk(tmp_path):
    (path := tmp_path / "event.ndk").write_text(NDK)
    return path


def record_of(data, event=None):
    return gather(data, {"event": event}, {}).settings.record


def saved(path, text):
    path.write_text(text)
    return path


def rewritten(ndk, format, change=lambda event: None):
    events = obspy.read_events(ndk)
    change(events[0])
    events.write(path := ndk.with_name("rewritten"), format)
    return path


def test_one_earthquake_is_one_record_in_every_format(table, ndk):
    assert record_of(table, ndk) == RECORD
    for format in ("CMTSOLUTION", "QUAKEML"):
        assert record_of(table, rewritten(ndk, format)) == RECORD
    text = tomli_w.dumps(KEYS)
    local_time = text.replace('"2021-03-04T13:27:34.200"', "2021-03-05T02:27:34.2+13:00")
    for again in (text, f"[event]\n{text}", local_time):
        assert record_of(table, saved(ndk.with_suffix(".toml"), again)) == Event(**KEYS)


@pytest.mark.parametrize("name", ["single.ndk", "CMTSOLUTION-single-bam", "quakeml-gcmt-chile.xml"])
def test_an_agencys_record_is_what_obspy_reads(name, real_data):
    [event] = obspy.read_events(path := real_data / "formats" / name)
    record = record_of([], path)
    by_type = {origin.origin_type == "centroid": origin for origin in event.origins}
    for place, origin in ((record.centroid, by_type[True]), (record.hypocentre, by_type[False])):
        assert_allclose(place, [origin.longitude, origin.latitude, origin.depth / 1000])
    assert obspy.UTCDateTime(record.origin_time) == by_type[False].time
    mechanism = event.focal_mechanisms[0]
    mw = (np.log10(mechanism.moment_tensor.scalar_moment) - 9.1) / 1.5
    assert record.mw == pytest.approx(mw, abs=0.01)
    if planes := mechanism.nodal_planes:
        stated = min(planes.nodal_plane_1, planes.nodal_plane_2, key=lambda plane: plane.dip)
        angles = record.strike_deg, record.dip_deg, record.rake_deg
        assert_allclose(angles, [stated.strike, stated.dip, stated.rake], atol=1)


def test_a_centroid_never_passes_for_the_hypocentre(table, ndk):
    def without_types(event):
        for origin in event.origins:
            origin.origin_type = None

    def centroid_alone(event):
        event.origins = [event.preferred_origin()]

    assert record_of(table, rewritten(ndk, "QUAKEML", without_types)) == RECORD
    alone = record_of(table, rewritten(ndk, "QUAKEML", centroid_alone))
    assert (alone.centroid, alone.hypocentre, alone.origin_time) == (RECORD.centroid, None, None)


def test_a_model_file_or_a_dict_gives_the_record_and_the_flag_overrules_it(table, ndk):
    text = '[event]\npath = "event.ndk"\n[[data]]\npath = "events.csv"\n'
    model = saved(ndk.with_name("model.toml"), text)
    assert record_of(model) == record_of(table, {"path": ndk}) == RECORD
    assert record_of(model, KEYS) == Event(**KEYS)
    with pytest.raises(bf.InputError, match="not both"):
        record_of(table, {"path": ndk, "mw": 7})


def test_a_run_keeps_the_record_in_its_model_file(table, tmp_path):
    model = bf.FaultModel(table, event=KEYS)
    assert [own.event for own in model.parts.data if own.name == "event"] == [Event(**KEYS)]
    model.fit().save(tmp_path / "run")
    stored = tomllib.loads((tmp_path / "run/model.toml").read_text())
    assert Event(**stored["event"]) == Event(**KEYS)


def test_check_prints_the_record(cli, table, ndk):
    status, said, _ = cli("check", table, "--event", ndk)
    assert status == 0 and "records: 40\n" in said
    assert "event: Mw 6.80, strike 20, dip 30, rake 90, or the other nodal plane" in said
    assert "event: centroid at lon 179.9, lat -38, depth 25 km" in said
    assert "event: hypocentre at lon 179.81, lat -38.12, depth 21.5 km" in said


TOML = tomli_w.dumps(KEYS)


@pytest.mark.parametrize(
    "name, text, expected",
    [
        ("two.ndk", NDK + NDK.replace("2021", "2022"), ": holds 2 records"),
        ("bare.csv", "lon,lat,depth_km,mw\n179.9,-38,25,7\n", ", line 2: the event has no mech"),
        ("unsized.csv", "lon,lat,depth_km,strike,dip,rake\n179,-38,25,20,30,90\n", ", line 2"),
        ("e.ndk", NDK.replace("-38.12", "-98.12"), ", line 1: latitude is -98.12"),
        ("e.toml", TOML.replace("dip_", "dipp_"), ", line 3: unknown key event.dipp_deg. Did you"),
        ("e.toml", TOML.replace("2021-03-04T", "4 March "), ", line 8: event.origin_time is"),
        ("e.toml", TOML.replace("mw =", "# mw ="), ": event needs mw"),
        ("e.toml", TOML.replace("lat = -38", "lat = 38"), ": the event's centroid lies 8,"),
    ],
    ids=lambda own: own[:12],
)
def test_a_bad_record_is_refused_with_its_file_and_cause(name, text, expected, cli, table):
    status, _, error = cli("check", table, "--event", saved(table.with_name(name), text))
    assert status == 2 and name + expected in " ".join(error.split())


def test_a_record_far_from_gnss_or_from_the_stated_origin_is_refused(ndk):
    rows = "".join(f"{10 + n / 10},{45 + n % 3 / 10},0.{n + 1},0.1,0\n" for n in range(9))
    gnss = saved(ndk.with_name("gnss.csv"), f"lon,lat,east_m,north_m,up_m\n{rows}")
    with pytest.raises(bf.InputError, match=r"gnss\.csv: the event's centroid lies 18,"):
        record_of(gnss, ndk)
    with pytest.raises(bf.InputError, match=r"event\.ndk: .* from the origin"):
        gather([], {"event": ndk, "reference": synthetic.PLANE}, {})


def test_a_record_given_as_input_is_sent_to_the_flag(cli, table, ndk):
    for inputs in ([table, ndk], [table, saved(ndk.with_suffix(".toml"), TOML)], [ndk]):
        status, _, error = cli("fit", *inputs, "--out", ndk.parent / "run")
        assert status == 2 and inputs[-1].name in error and "--event" in error


def segment_near(event, turn_deg=0.0, lean_deg=0.0, east_deg=0.0, deeper_km=0.0):
    plane = {"strike_deg": event.strike_deg + turn_deg, "dip_deg": event.dip_deg + lean_deg}
    origin = {"lon": event.lon + east_deg, "lat": event.lat, "depth_km": event.depth_km + deeper_km}
    return Segment.on_grid(np.arange(-60, 61, 20), np.arange(-30, 31, 15), **plane, **origin)


def surface_from(event, segment):
    record, prior = EventRecord.on(event, segment), BentPlane(segment)
    coefficients = np.zeros(segment.splines.size)
    for _ in range(10):
        term = record.linearise(State(segment, coefficients))
        precision = (term.precision + prior.precision(prior.typical)).toarray()
        coefficients = np.linalg.solve(precision, term.information_vector)
    local_km = np.column_stack([segment.cells.xy_km, segment.design.elevation(coefficients)])
    return segment.frame.local_to_geographic(local_km)


def degrees_off(places, event):
    """The angle between the event's plane and the one through `places`; and their gap in km."""
    x, y, z = frame_of(event).geographic_to_local(places).T
    gap_km, *slope = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x, y]), z)[0]
    return np.degrees(np.arctan(np.hypot(*slope))), abs(gap_km)


@given(
    st.floats(0, 360),
    st.floats(35, 70),
    st.tuples(st.floats(-15, 15), st.floats(-15, 15), st.floats(-0.1, 0.1), st.floats(-8, 8)),
)
def test_the_record_alone_returns_its_plane_whatever_the_reference(strike_deg, dip_deg, changes):
    event = Event(
        mw=7, strike_deg=strike_deg, dip_deg=dip_deg, rake_deg=-90, lon=20, lat=60, depth_km=40
    )
    angle_deg, gap_km = degrees_off(surface_from(event, segment_near(event, *changes)), event)
    # The prior's slopes, of order one, pull an error of 10° by 3% of the reference's own 21°.
    assert angle_deg < 1 and gap_km < 0.5


def test_of_a_tensors_two_planes_the_reference_chooses():
    event = Event(**KEYS | {"rake_deg": 60}).model_copy(update={"hypocentre_lon": None})
    angles = dict(zip(("strike_deg", "dip_deg", "rake_deg"), aux_plane(20, 30, 60), strict=True))
    other = event.model_copy(update=angles)
    either = event.model_copy(update={"either_plane": True})
    for plane in (event, other):
        assert degrees_off(surface_from(either, segment_near(plane, 8, -6)), plane)[0] < 0.5


def test_a_hypocentre_at_the_centroid_does_not_count_twice():
    same = dict(zip(list(KEYS)[-3:], RECORD.centroid, strict=True))
    assert "hypocentre" in EventRecord.on(RECORD, segment_near(RECORD)).quantities
    assert "hypocentre" not in EventRecord.on(Event(**KEYS | same), segment_near(RECORD)).quantities


@pytest.mark.parametrize(("mw", "least_km", "most_km"), [(7.9, 0, 5), (6.5, 10, 20)])
def test_a_start_20_km_aside_hardly_moves_a_long_rupture_but_does_a_short_one(
    mw, least_km, most_km
):
    plane = {"strike_deg": 0, "dip_deg": 90, "rake_deg": 0, "lon": 0, "lat": 0, "depth_km": 10}
    start = {"hypocentre_lon": 0.18, "hypocentre_lat": 0, "hypocentre_depth_km": 10}
    segment = segment_near(event := Event(mw=mw, **plane, **start))
    record, level = EventRecord.on(event, segment), np.ones(segment.splines.size)
    shifts_km = np.linspace(-20, 20, 161)
    fits = [record.log_likelihood(State(segment, km * level)).value for km in shifts_km]
    assert least_km < abs(shifts_km[np.argmax(fits)]) < most_km


def test_the_log_likelihood_is_the_density_that_is_observed():
    event = RECORD.model_copy(update={"mw": 8.0, "dip_deg": 20.0})
    record = EventRecord.on(event, segment := segment_near(event, 10, 5, 0.05, 3))
    assert record.quantities == ("centroid", "strike", "dip", "hypocentre", "curvature", "top")
    state, constant = State(segment, np.zeros(segment.splines.size)), stats.t.logpdf(0, 4)
    for coefficients in np.random.default_rng(0).normal(0, 10, (3, segment.splines.size)):
        state = replace(state, coefficients=coefficients)
        quick, observed = record.log_likelihood(state), Dataset.log_likelihood(record, state)
        density = stats.t.logpdf(record.observed, 4, record.matrix @ coefficients, record.scale)
        assert observed.value == pytest.approx(density.sum())
        assert quick.value + np.sum(constant - np.log(record.scale)) == pytest.approx(density.sum())
        assert_allclose(quick.by_surface, observed.by_surface, atol=1e-10)
