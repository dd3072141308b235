"""The page with sliders, in a real browser, and what every export and the report say of a model."""

import csv
import io
import re
import warnings
import zipfile
from functools import cache

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning, UnsupportedError

import hrk_torch as hrk
from benchmarks.browser import find_browser, open_browser
from hrk_torch import Categorical, Fidelity, Integer, Output, Real
from hrk_torch.inputs.spaces.space import as_space
from hrk_torch.support.words import number
from tests.emulator.test_kinds import exact_model, random_model
from tests.helpers import fitted

pytestmark = pytest.mark.usefixtures("held_choices")

HOSTILE = '=1+1</script><img src=x onerror="alert(1)">,'
SPACE = {
    "load": Real(200, 9000, log=True, unit="N"),
    "cooling": Categorical(["none", "fins", HOSTILE]),
    "fins": Integer(2, 9, only_if={"cooling": "fins"}),
    "gap": Real(0.001, 0.004, unit="m"),
}


@cache
def wear():
    X = hrk.designs.maxpro(40, SPACE, 0)
    load, cooling, fins, gap = X.T
    Y = {"wear": load**0.7 * (1 + 300 * gap) / (1 + (cooling == 1) * fins / 9), HOSTILE: load.log() + cooling}
    return hrk.Emulator(X, Y, space=SPACE, outputs={"wear": Output(unit="µm")}).fit()


@cache
def blend():
    space = as_space(dict.fromkeys("abc", (0, 1))).constrained(["a + b + c == 1", "a <= 2 * b + 0.1"])
    X = hrk.designs.maxpro(16, space, 0)
    return hrk.Emulator(X, {"strength": 40 * X[:, 0] * X[:, 1] + 7 * X[:, 2]}, space=space).fit()


@cache
def curve():
    space = {"R": (100, 900), "C": (1e-6, 3e-6)}
    X = hrk.designs.maxpro(14, space, 0)
    times = np.linspace(0, 1, 80)
    Y = [{"V": (5 * R * C * times, np.exp(-times * R / 200) * np.cos(3e6 * C * times))} for R, C in X.tolist()]
    return hrk.Emulator(X, Y, space=space).fit()


@cache
def meshes():
    space = {"x": (10, 20), "mesh": Fidelity(["coarse", "fine"])}
    x = np.r_[np.linspace(10, 20, 12), np.linspace(10, 20, 7)]
    is_fine = np.arange(19) >= 12
    return hrk.Emulator(np.c_[x, is_fine], np.sin(x / 2) * (1 + is_fine) + is_fine * x / 20, space=space).fit()


@cache
def with_gradients():
    X = hrk.designs.maxpro(8, [[1, 1], [3, 3]], 0)
    return hrk.HRK(
        X, X[:, 0].sin() * X[:, 1], gradients=torch.stack([X[:, 0].cos() * X[:, 1], X[:, 0].sin()], -1)
    ).fit()


@pytest.fixture(scope="module")
def browser():
    if find_browser() is None:
        pytest.skip("There is no Chromium, so the explorer was not tried in a browser.")
    with open_browser() as browser:
        yield browser


@pytest.fixture
def visit(browser, tmp_path):
    """Open a model's page with no network, and check afterwards that the console has no error."""
    context = browser.new_context(offline=True)
    page = context.new_page()
    faults = []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))

    def visit(model, **options):
        with warnings.catch_warnings(action="ignore", category=InputDataWarning):  # of a poor verdict
            model.export(tmp_path / "page.html", **options)
        page.goto((tmp_path / "page.html").as_uri())
        return page

    yield visit
    context.close()
    assert not faults


def downloaded(page, rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    page.fill("#points", text.getvalue())
    with page.expect_download() as download:
        page.click("#download")
    return list(csv.reader(io.StringIO(download.value.path().read_text("utf-8-sig"))))


def shown(page, output=0):
    return float(page.text_content(f"#value-{output}").split()[0].replace(",", ""))


@pytest.mark.parametrize(
    ("build", "of_run"),
    [
        *((build, False) for build in (wear, blend, curve, meshes, with_gradients, exact_model, random_model)),
        (random_model, True),
        (lambda: fitted("hettp"), True),
    ],
)
def test_the_pages_numbers_are_those_of_predict(visit, build, of_run):
    model = build()
    space = model.reader.space
    X = model.dataset.X[:8]
    is_real = X.new_tensor([not one.is_discrete for one in space.inputs]).bool()
    X = torch.where(is_real, X.lerp(X.roll(1, 0), 0.4), X)
    points = [[run.get(name, "") for name in space.labels] for run in space.records(X)]
    _, *rows = downloaded(visit(model, observation_noise=of_run), [space.labels, *points])
    found = torch.tensor([list(map(float, row[len(space.labels) : -1])) for row in rows], dtype=torch.float64)
    prediction = model.predict(X)
    is_chance = ((model.dataset.Y == 0) | (model.dataset.Y == 1)).all(0) & model.dataset.varies
    value = torch.where(is_chance, prediction.mean, prediction.median)
    expected = torch.stack([value, *prediction.interval(observation_noise=of_run)], -1)
    spread = model.dataset.Y.std(0).clamp_min(1e-3)[:, None]
    assert ((found.view_as(expected) - expected).abs() / spread).max() < 1e-6


def test_a_slider_moves_by_keyboard_and_the_address_keeps_the_point(visit):
    page = visit(wear())
    before = shown(page)
    picture = page.locator(".slices canvas").nth(1).evaluate("canvas => canvas.toDataURL()")
    page.focus("input[type=range]")
    page.keyboard.press("End")
    point = {name: page.input_value(f"#input-{i}") for i, name in enumerate(SPACE)}
    point = {name: text if name == "cooling" else float(text) for name, text in point.items()}
    assert shown(page) > before
    assert shown(page) == pytest.approx(float(wear().predict([point]).median[0, 0]), rel=5e-3)
    assert page.locator(".slices canvas").nth(1).evaluate("canvas => canvas.toDataURL()") != picture
    after = shown(page)
    page.wait_for_url(re.compile(f"load={point['load']:g}&"))
    page.reload()
    assert shown(page) == after


def test_conditions_and_a_mark_outside_the_runs(visit):
    page = visit(wear())
    page.select_option("#input-1", "none")
    assert page.is_disabled("#input-2")
    page.select_option("#input-1", "fins")
    assert page.is_enabled("#input-2")
    assert page.is_hidden("#notice")
    page.fill("#input-3", "0.009")
    assert "Outside the runs in gap" in page.text_content("#notice")


def test_constraints_between_inputs_are_honoured(visit):
    page = visit(blend())
    free = [i for i in range(3) if page.is_enabled(f"#input-{i}")]
    assert len(free) == 2
    for point, is_allowed in (([0.2, 0.3, 0.5], True), ([0.7, 0.1, 0.2], False)):
        for i in free:
            page.fill(f"#input-{i}", str(point[i]))
        assert [float(page.input_value(f"#input-{i}")) for i in range(3)] == pytest.approx(point)
        assert page.is_hidden("#notice") == is_allowed
    assert "breaks a <= 2 * b + 0.1" in page.text_content("#notice")
    assert "breaks a + b + c == 1" in downloaded(page, ["abc", [0.5, 0.5, 0.5]])[1][-1]


def test_tables_in_other_forms_and_their_faults(visit, tmp_path):
    page = visit(wear())
    heading, row = downloaded(page, [["Gap (m)", "note", "LOAD", "cooling"], ["0,002", "x", "1500,5", "none"]], ";")
    assert row[:4] == ["1500.5", "none", "", "0.002"]
    assert heading[7] == f"'{HOSTILE}"
    for text, words in [
        ("load,gap\n300,0.002", "no column cooling"),
        ("load,gap,cooling\n300,wide,none", 'In row 2, gap is "wide"'),
        ("load,gap,cooling\n300,0.002,fins", "no column fins"),
        ("load\tgap\tcooling\n1,500\t0.002\tnone", 'load is "1,500"'),
    ]:
        page.fill("#points", text)
        assert words in page.text_content("#table-status")
        assert page.is_disabled("#download")
    (tmp_path / "points.csv").write_text("load,gap,cooling\n300,0.002,none\n400,0.009,none\n", "utf-8-sig")
    page.set_input_files("#file", tmp_path / "points.csv")
    page.wait_for_selector("text=2 point(s) read. 1 will be marked")


def test_text_stays_text_and_a_phone_needs_no_scrolling_sideways(visit):
    page = visit(wear())
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.locator("#outputs h2").all_text_contents() == ["wear", HOSTILE]
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert "The emulator is" in page.locator(".verdict").first.text_content()


@cache
def partly_poor():
    X = hrk.designs.maxpro(24, {"a": (100, 900), "b": (1, 2)}, 0)
    Y = {"mass": X[:, 0] * X[:, 1], "rattle": 410 * (1e4 * X[:, 0] * X[:, 1]).sin()}
    space = {"a": Real(100, 900, unit="mm"), "b": (1, 2)}
    return hrk.Emulator(X, Y, space=space, outputs={"rattle": Output(unit="dB")}).fit()


@pytest.mark.parametrize("suffix", ["c", "fmu", "html"])
def test_every_export_carries_the_verdict_and_the_units(suffix, tmp_path):
    path = tmp_path / f"model.{suffix}"
    with pytest.warns(InputDataWarning, match="Do not rely on this emulator for rattle:"):
        partly_poor().export(path)
    text = zipfile.ZipFile(path).read("modelDescription.xml").decode() if suffix == "fmu" else path.read_text("utf-8")
    for words in ("Do not rely on this emulator", "The emulator is accurate", '"mm"', '"dB"'):
        assert words in text


def test_what_cannot_be_exported_gets_the_same_refusal(tmp_path):
    messages = set()
    for name in ("model.c", "model.html"):
        with pytest.raises(UnsupportedError) as refusal:
            fitted("shp").export(tmp_path / name)
        messages.add(str(refusal.value))
    assert len(messages) == 1
    assert not list(tmp_path.iterdir())


def test_the_report_opens_with_the_worst_verdict_and_has_the_explorer(browser, tmp_path):
    partly_poor().save(tmp_path / "saved.model")
    with warnings.catch_warnings(action="ignore", category=InputDataWarning):
        hrk.analysis.report(partly_poor(), tmp_path / "report.html")
        hrk.load(tmp_path / "saved.model").export(tmp_path / "model.c")
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    worst, best = page.locator(".verdicts tr[class]").all_inner_texts()
    assert re.match(r"rattle\s+Do not rely.*\s\d+ dB", worst)
    assert best.startswith("mass")
    assert re.search(r"checksum (\w{12})", page.inner_text("header"))[1] in (tmp_path / "model.c").read_text()
    assert not re.search(r"\de\+\d", page.inner_text("body"))
    assert page.locator("#runs tr").count() == 25
    assert page.frame_locator("#explorer").locator("#value-0").text_content()[0].isdigit()


def test_numbers_read_as_an_engineer_writes_them():
    values = [410.2, 12345.6, -0.00123456, 0.0, 2.5e-7, 3e11, 999.9]
    assert list(map(number, values)) == ["410", "12,300", "-0.00123", "0", "2.5e-7", "3e11", "1000"]
