"""The sliders and the form in a real JupyterLab, driven through Chromium."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import numpy as np
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_notebook
from playwright.sync_api import expect, sync_playwright
from scipy.special import exp1

# One worker starts the one browser, the one server, and a page and a kernel that the tests share.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]
PATIENCE = 300_000  # milliseconds; only a hang should reach it
WAIT = {"timeout": PATIENCE}
PICTURE = "img => fetch(img.src).then(r => r.arrayBuffer()).then(b => new Uint8Array(b).join())"
ANIMATION = """import numpy as np, tfpde_lab as lab
problem = lab.Problem(lab.Grid(np.linspace(0, 1, 33)), diffusivity=0.02, initial=1.0)
lab.FullModel(problem, t_final=16, steps=16).solve(0.7).animate()"""
IS_IDLE = """() => window.jupyterapp?.shell.currentWidget?.sessionContext
    ?.session?.kernel?.status === 'idle'"""
KERNEL_ID = "jupyterapp.shell.currentWidget.sessionContext.session.kernel.id"
OPEN_ALONE = """async ([path, kernel]) => {
    for (const widget of [...jupyterapp.shell.widgets('main')]) widget.dispose();
    const notebook = await jupyterapp.commands.execute('docmanager:open', {path, kernel});
    await notebook.context.ready;
    await notebook.sessionContext.ready;
}"""
RUN_AS_FAR_AS = """text => {
    const notebook = jupyterapp.shell.currentWidget.content;
    const holdsText = cell => cell.model.sharedModel.getSource().includes(text);
    notebook.activeCellIndex = notebook.widgets.findIndex(holdsText) + 1;
    return jupyterapp.commands.execute('notebook:run-all-above');
}"""
NOTE_THE_LARGEST_MESSAGE = """() => {
    const send = WebSocket.prototype.send;
    WebSocket.prototype.send = function (data) {
        window.largest = Math.max(window.largest || 0, data.byteLength || data.length);
        send.call(this, data);
    };
}"""


@pytest.fixture(scope="module")
def browser():
    setting = os.environ.get("TFPDE_LAB_BROWSER")
    names = [setting] if setting else ["chromium", "chromium-browser", "google-chrome"]
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        give_up = pytest.fail if os.environ.get("CI") or setting else pytest.skip
        give_up("no browser: put Chromium on PATH, or set TFPDE_LAB_BROWSER to its path")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable)


@pytest.fixture(scope="module")
def server(browser, tmp_path_factory):
    """Start `tfpde-lab lab` in an empty folder, and return what the server says of itself."""
    home = tmp_path_factory.mktemp("lab")
    folders = ["JUPYTER_RUNTIME", "JUPYTER_CONFIG", "JUPYTER_DATA"]
    folders += ["JUPYTERLAB_SETTINGS", "JUPYTERLAB_WORKSPACES"]
    environment = os.environ | {f"{name}_DIR": str(home / name) for name in folders}
    environment.pop("MPLBACKEND", None)
    environment.pop("TQDM_DISABLE", None)
    # Keep every cell in the page, not only those in view.
    settings = home / "JUPYTERLAB_SETTINGS" / "@jupyterlab" / "notebook-extension"
    settings.mkdir(parents=True)
    (settings / "tracker.jupyterlab-settings").write_text('{"windowingMode": "none"}')
    options = [
        "--ip=127.0.0.1",
        "--no-browser",
        "--allow-root",
        "--expose-app-in-browser",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    with (home / "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "tfpde_lab.cli", "lab", *options],
            cwd=home,
            env=environment,
            stdout=log,
            stderr=log,
        )
    try:
        deadline = time.monotonic() + PATIENCE / 1000
        while "is running at" not in (home / "log").read_text():
            assert process.poll() is None, (home / "log").read_text()
            assert time.monotonic() < deadline, (home / "log").read_text()
            time.sleep(0.2)
        yield json.loads(next(home.glob("JUPYTER_RUNTIME/jpserver-*.json")).read_text())
    finally:
        if process.poll() is None:
            for kernel in psutil.Process(process.pid).children(recursive=True):
                kernel.kill()
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def page(browser, server):
    """JupyterLab, at the address that the server announces."""
    page = browser.new_page(viewport={"width": 1300, "height": 900})
    page.set_default_timeout(PATIENCE)
    page.goto(f"{server['url']}?token={server['token']}")
    page.wait_for_function(IS_IDLE)
    return page


@pytest.fixture(scope="module")
def kernel(page):
    """That of the start page. A new one would take seconds to import the package."""
    return {"id": page.evaluate(KERNEL_ID)}


def open_alone(page, kernel, name):
    page.evaluate(OPEN_ALONE, [f"{name}.ipynb", kernel])
    page.wait_for_function(IS_IDLE)


def run_new(page, kernel, server, name, *cells):
    """Write a notebook of these cells, open it and run it."""
    notebook = new_notebook(cells=[new_code_cell(cell) for cell in cells])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, Path(server["root_dir"], f"{name}.ipynb"))
    open_alone(page, kernel, name)
    expect(page.locator(".widget-slider")).to_have_count(0)
    assert page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")


def run_shipped(page, kernel, name, as_far_as):
    """Run a chapter up to the first cell that holds this text. test_notebooks.py runs the rest."""
    open_alone(page, kernel, name)
    expect(page.locator(".jp-RenderedImage img").first).to_be_attached(**WAIT)
    expect(page.locator(".widget-slider")).to_have_count(0)
    assert page.evaluate(RUN_AS_FAR_AS, as_far_as)


def last_panel(page):
    """Return a list of the sliders, and their picture."""
    panel = page.locator(".widget-vbox").filter(has=page.locator(".widget-slider")).last
    panel.locator("img").wait_for()
    return panel.locator(".widget-slider").all(), panel.locator("img")


def step(slider, picture, key):
    address = picture.get_attribute("src")
    slider.locator(".noUi-handle").press(key)
    expect(picture).not_to_have_attribute("src", address, **WAIT)


def assert_no_error_shows(page):
    expect(page.locator('[data-mime-type="application/vnd.jupyter.stderr"]')).to_have_count(0)
    expect(page.locator('[data-mime-type="application/vnd.jupyter.error"]')).to_have_count(0)
    expect(page.locator("mjx-merror")).to_have_count(0)
    for widget in page.locator(".jupyter-widgets").all_inner_texts():
        assert "No picture" not in widget and "Error displaying" not in widget


def test_the_server_keeps_its_token_and_takes_the_address_it_is_given(server):
    assert server["hostname"] == "127.0.0.1"
    assert len(server["token"]) >= 32


def test_the_server_opens_on_the_start_page(page, kernel):
    """This is the first test to use the page, so it is as the server opened it."""
    page.get_by_role("link", name="POD spectra").click()
    page.wait_for_function("() => jupyterapp.shell.currentWidget.title.label.startsWith('02_')")
    page.wait_for_function(IS_IDLE)


@pytest.mark.parametrize("name", ["04_rom_error_tables", "05_identify_order_1d"])
def test_each_slider_is_wide_and_changes_the_picture(page, kernel, name):
    run_shipped(page, kernel, name, as_far_as="views.explore(")
    sliders, picture = last_panel(page)
    assert len(sliders) >= 3
    for slider in sliders:
        label = slider.locator(".widget-label")
        before, box = picture.evaluate(PICTURE), picture.bounding_box()
        step(slider, picture, "ArrowLeft")
        assert picture.evaluate(PICTURE) != before, label.inner_text()
        assert picture.bounding_box()["height"] == box["height"]
        assert slider.locator(".noUi-base").bounding_box()["width"] > box["width"] / 2
        assert label.evaluate("label => label.scrollWidth <= label.clientWidth")
    assert_no_error_shows(page)


def test_time_plays_to_its_end(page, kernel, server):
    run_new(page, kernel, server, "play", ANIMATION)
    (slider,), picture = last_panel(page)
    first = picture.get_attribute("src")
    expect(slider.locator(".widget-readout")).to_have_text("8")
    page.locator(".widget-play button").first.click()
    expect(slider.locator(".widget-readout")).to_have_text("16", **WAIT)
    expect(picture).not_to_have_attribute("src", first, **WAIT)
    assert_no_error_shows(page)


def test_stills_show_after_save_shut_down_and_reopen(page, server):
    bar = "from tfpde_lab.support.widgets import progress_bar\nprogress_bar(3, 0, 'work').close()"
    run_new(page, {"name": "python3"}, server, "reopen", bar, ANIMATION)
    (slider,), picture = last_panel(page)
    page.evaluate("jupyterapp.shell.currentWidget.context.save()")
    step(slider, picture, "ArrowLeft")  # saving leaves the open notebook alive
    page.evaluate("jupyterapp.shell.currentWidget.sessionContext.shutdown()")

    page.goto(f"{server['url']}lab/workspaces/anew/tree/reopen.ipynb")
    page.wait_for_function(IS_IDLE)
    expect(page.locator(".jp-RenderedImage img")).to_be_visible(**WAIT)
    expect(page.locator(".jp-OutputArea-output")).to_have_count(1)
    assert_no_error_shows(page)


def test_a_fast_drag_skips_to_the_last_value(page, kernel, server):
    run_new(page, kernel, server, "drag", ANIMATION)
    (slider,), picture = last_panel(page)
    first = picture.evaluate(PICTURE)
    for _ in range(8):
        step(slider, picture, "ArrowRight")
    # All eight moves back are made before the kernel can answer one, on any machine.
    repaints = picture.evaluate(
        f"""(img, [handle, first]) => new Promise((resolve, reject) => {{
            let repaints = 0;
            new MutationObserver(async () => {{
                const count = ++repaints;
                if (await ({PICTURE})(img) === first) resolve(count);
            }}).observe(img, {{attributeFilter: ['src']}});
            setTimeout(() => reject('the first picture never came back'), {PATIENCE});
            for (let move = 0; move < 8; move++)
                handle.dispatchEvent(new KeyboardEvent('keydown', {{key: 'ArrowLeft'}}));
        }})""",
        [slider.locator(".noUi-handle").element_handle(), first],
    )
    assert repaints <= 2
    assert_no_error_shows(page)


def upload(page, path):
    with page.expect_file_chooser() as chooser:
        page.locator("button.widget-upload").click()
    chooser.value.set_files(path)


def enter(page, name, value):
    page.get_by_label(name, exact=True).fill(value)
    page.get_by_label(name, exact=True).press("Enter")


def test_from_an_upload_to_a_report_that_outlives_run_all(page, kernel, tmp_path):
    times = np.geomspace(1, 1e5, 30)
    drawdown = 0.4 * exp1(25 / times) + 0.005 * np.random.default_rng(0).standard_normal(30)
    rows = [f"{s:.4f};{t:.2f}".replace(".", ",") for s, t in zip(drawdown, times, strict=True)]
    (tmp_path / "well.csv").write_text("\n".join(["<b>$s$</b>;t", *rows]))
    long = np.arange(22_000.0)  # Many digits make the bytes; many rows would be slow to read.
    np.savetxt(tmp_path / "long.txt", np.column_stack([long, np.sqrt(long)]), fmt="%.280e")
    assert (tmp_path / "long.txt").stat().st_size > 11 * 2**20

    run_shipped(page, kernel, "09_fit_your_measurements", as_far_as="form = ExperimentForm(")
    page.evaluate(NOTE_THE_LARGEST_MESSAGE)
    upload(page, tmp_path / "long.txt")
    expect(page.get_by_text("long.txt has 22000 rows")).to_be_visible(**WAIT)
    assert 2**20 < page.evaluate("window.largest") < 10 * 2**20

    upload(page, tmp_path / "well.csv")
    expect(page.get_by_text("'<b>$s$</b>' as value")).to_be_visible(**WAIT)
    expect(page.get_by_alt_text("The data to fit")).to_be_visible()
    page.get_by_label("experiment", exact=True).select_option(label="pumping")
    enter(page, "distance", "25")
    fit = page.get_by_role("button", name="Fit", exact=True)
    fit.click()
    expect(page.get_by_role("alert").get_by_text("needs rate")).to_be_visible(**WAIT)
    enter(page, "rate", "0.01")
    fit.click()
    with page.expect_download() as download:
        page.get_by_text("Download the report").click()
    assert "Plain diffusion explains" in download.value.path().read_text("utf-8")

    assert page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
    expect(page.get_by_text("Pumping at a rate of 0.01: data")).to_be_attached(**WAIT)
    expect(page.get_by_label("rate", exact=True)).to_have_value("0.01")
    assert_no_error_shows(page)

    enter(page, "rate", "0,01")
    expect(page.get_by_role("alert").get_by_text("must be a number")).to_be_visible(**WAIT)
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells').catch(() => false)")
    error = page.locator('[data-mime-type="application/vnd.jupyter.stderr"]')
    expect(error).to_have_text("rate must be a number such as 0.5, not '0,01'.", **WAIT)
