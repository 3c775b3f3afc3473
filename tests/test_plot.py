"""`bayesfault plot`, and the Matplotlib axes that it draws on."""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from lxml import etree
from matplotlib.image import imread
from plotly.graph_objects import Figure

import bayesfault as bf
from bayesfault import figures
from bayesfault._output.figures import files, slip

pytestmark = pytest.mark.slow
STORED = Path(__file__).parent / "stored_runs"
GEODESY = STORED / "format-2/geodesy"


@pytest.fixture(scope="module")
def geodesy():
    return bf.load(GEODESY)


@pytest.fixture
def only_slip(monkeypatch):
    monkeypatch.setattr(files, "names", lambda run: ["slip"])


def changed(run, **details):
    return replace(run, details=run.details | details)


def labelled(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ("format-2/geodesy", {"map", "slip", "slip-map", "fit-0-gnss", "fit-1-insar-ascending"}),
        ("format-1/waveforms", {"slip", "moment-rate", "stations", "fit-0-teleseismic"}),
        ("format-1/normals", {"slopes", "diagnostics"}),
        ("format-2/events-fit", {"map", "event-distances"}),
        ("format-2/segments-fit", {"map", "sheet-checks"}),
    ],
)
def test_every_figure_of_a_stored_run_fits_a_journals_column(stored, expected):
    run = bf.load(STORED / stored)
    names = figures.names(run)
    assert expected | {"overview", "sections", "shape"} <= set(names)
    for name in names:
        figure = figures.plot(run, name)[0].figure
        figure.savefig(io.BytesIO(), dpi=40)
        assert round(25.4 * figure.get_figwidth()) in (90, 140, 190), name
        drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
        assert name == "overview" or (page.contains(*drawn.min) and page.contains(*drawn.max)), name
        assert any("NOT CONVERGED" in text.get_text() for text in figure.texts) != run.converged


def test_each_format_has_the_width_asked_for_and_the_warnings_are_repeated(
    cli, only_slip, tmp_path
):
    for format in files.FORMATS:
        status, _, errors = cli(
            "plot", GEODESY, "--format", format, "--out", tmp_path, "--width", 127
        )
        assert status == 0 and "did NOT converge" in errors
    assert imread(tmp_path / "slip.png").shape[1] == 5 * 300
    assert re.search(rb"MediaBox \[ 0 0 360 ", (tmp_path / "slip.pdf").read_bytes())
    assert etree.parse(tmp_path / "slip.svg").getroot().get("width") == "360pt"


def test_no_file_of_the_users_is_lost(cli, only_slip, tmp_path):
    command, target = ("plot", GEODESY, "--out", tmp_path), tmp_path / "slip.pdf"
    target.write_text("mine")
    assert cli(*command)[0] == cli(*command, "--force")[0] == 2 and target.read_text() == "mine"
    target.unlink()
    assert cli(*command)[0] == 0 and cli(*command)[0] == 2
    target.write_text("edited")
    assert cli(*command, "--force")[0] == 0 and target.read_bytes().startswith(b"%PDF")
    assert (tmp_path / "kept-1/slip.pdf").read_text() == "edited"


@pytest.mark.parametrize(
    ("flag", "value"), [("--format", "jpg"), ("--width", 7), ("--width", "nan")]
)
def test_a_bad_option_is_named_and_nothing_is_written(cli, only_slip, tmp_path, flag, value):
    status, _, errors = cli("plot", GEODESY, "--out", tmp_path / "out", flag, value)
    assert status == 2 and flag[2:] in errors and not (tmp_path / "out").exists()


def test_a_wrong_name_lists_the_right_ones(geodesy):
    with pytest.raises(bf.InputError, match=r"no figure 'moment-rate'.*slip-map"):
        figures.plot(geodesy, "moment-rate")


def test_users_text_stays_text_and_names_no_other_folder(geodesy):
    name = r"../$\x$ <b>&"
    fit = geodesy.details["fit_0"].assign_attrs(name=name)
    run = changed(geodesy, fit_0=fit.assign_coords(station=("point", [name] * fit.sizes["point"])))
    assert "fit-0-x-b" in figures.names(run)
    [axes] = figures.plot(run, "map")
    axes.figure.savefig(io.BytesIO(), dpi=40)
    assert name in {text.get_text() for text in axes.texts}


def test_slip_is_drawn_with_the_width_of_its_interval(geodesy):
    slip_m = geodesy.surface["slip_m"]
    surface = geodesy.surface.assign(slip_q05_m=0.8 * slip_m, slip_q95_m=1.3 * slip_m)
    panels = figures.plot(changed(geodesy, surface=surface), "slip")
    mean, width = (axes.collections[0].get_array() for axes in panels)
    # The top row's nodes lie above the ground, and the lower halves of its cells slipped.
    assert surface.depth_km.min() < 0
    np.testing.assert_allclose(mean.filled(np.nan), slip_m.T)
    np.testing.assert_allclose(width.filled(0), 0.5 * mean.filled(0))
    assert "90% interval" in panels[1].get_title("left")


@pytest.mark.parametrize(("rake", "direction"), [(0, [1, 0]), (90, [0, 1]), (-90, [0, -1])])
def test_arrows_point_along_strike_and_up_dip_as_the_rake_says(geodesy, rake, direction):
    run = changed(geodesy, surface=geodesy.surface.assign(rake=0 * geodesy.surface.rake + rake))
    tail, tip = labelled(
        figures.plot(run, "slip")[0], "arrows: slip of the hanging wall"
    ).get_xydata()[:2]
    np.testing.assert_allclose((tip - tail) / np.linalg.norm(tip - tail), direction, atol=1e-9)


def test_the_peak_of_the_slip_map_lies_over_the_node_that_slipped_most(geodesy):
    image = figures.plot(geodesy, "slip-map")[0].collections[0]
    slip_m, surface = image.get_array(), geodesy.surface
    place = image.get_coordinates()[np.unravel_index(slip_m.argmax(), slip_m.shape)]
    node = surface.isel(surface.slip_m.argmax(...))
    np.testing.assert_allclose(place, [node.lon, node.lat], atol=0.01)
    assert slip_m.max() == pytest.approx(float(node.slip_m), rel=0.05)


def test_print_and_report_show_the_same_section_with_depth_downward(geodesy):
    axes = figures.plot(geodesy, "sections")[0]
    reported = next(trace for trace in figures.sections(geodesy).data if trace.name == "surface")
    np.testing.assert_array_equal(labelled(axes, "surface").get_ydata(), reported.y)
    assert axes.yaxis_inverted() and axes.get_aspect() == 1


def test_the_reports_figures_of_slip_are_valid_plotly(geodesy):
    for make in (slip.face_on, slip.from_above):
        spec = make(geodesy)
        assert sum(t.type == "heatmap" for t in Figure(spec["data"], spec["layout"]).data) == 2
