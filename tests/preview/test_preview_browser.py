"""The page in headless Chromium."""

import shutil

import numpy as np
import pytest
import scenes
import tifffile

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
FILE_NAME = "<img src=x> & $name.ome.tif"
CHANNEL_NAMES = ["</script><b>DAPI</b>", '"GFP" <!-- µ']
PIXELS = """id => {
    const canvas = document.getElementById(id);
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return [canvas.height, Array.from(data)];
}"""

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def stack(tmp_path_factory, preview):
    source = tmp_path_factory.mktemp("page") / FILE_NAME
    volumes = [scenes.textured((4, 24, 400), seed) for seed in (0, 1)]
    image = np.stack([scenes.degrade(v, scenes.gaussian(1, 1)[None]) for v in volumes])
    channels = {"Name": CHANNEL_NAMES, "Color": [0x0000FFFF, 0x00FF00FF]}
    tifffile.imwrite(source, image, metadata={"axes": "CZYX", "Channel": channels})
    return preview(source, "--psf", "gaussian:1", "--method", "wiener", steps=(2,))


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@pytest.fixture
def tab(browser, stack):
    """Whatever a test does, the page must log no error and ask for nothing but itself."""
    tab, faults = browser.new_page(), []
    tab.on("pageerror", faults.append)
    tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
    tab.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
    tab.goto(stack.path.as_uri())
    yield tab
    tab.close()
    assert faults == []


def pixels(tab, name):
    tab.wait_for_selector("body[aria-busy=false]")
    height, values = tab.evaluate(PIXELS, name)
    return np.reshape(values, (height, -1, 4))


def press(tab, name, *keys):
    """Reach a control with the Tab key alone."""
    for _ in range(40):
        if tab.evaluate("document.activeElement.id") == name:
            break
        tab.keyboard.press("Tab")
    else:
        pytest.fail(f"the Tab key does not reach {name}")
    for key in keys:
        tab.keyboard.press(key)


def test_names_stay_text_and_nothing_overflows_a_narrow_window(tab, stack):
    assert "default-src 'none'" in stack.text
    assert tab.inner_text("h1") == FILE_NAME
    assert tab.locator("#layer option").all_text_contents() == ["Composite", *CHANNEL_NAMES]
    assert tab.locator("img, b").count() == 0
    assert tab.locator("#results code").all_inner_texts() == [r["command"] for r in stack.results]
    assert tab.locator("svg .curve[points]").count() == 5 + 4
    tab.set_viewport_size({"width": 320, "height": 640})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 320
    paper = "getComputedStyle(document.body).backgroundColor"
    light = tab.evaluate(paper)
    tab.emulate_media(color_scheme="dark")
    assert tab.evaluate(paper) != light


def test_every_control_works_by_keyboard(tab, stack):
    press(tab, "compare", "+", "+", "ArrowLeft")
    for canvas in ("#before", "#after", "#results canvas"):
        transform = tab.eval_on_selector(canvas, "node => getComputedStyle(node).transform")
        assert transform.startswith("matrix(3,")
    press(tab, "split", "Home", "ArrowRight")
    assert "99%" in tab.eval_on_selector(".before", "node => getComputedStyle(node).clipPath")
    for name in ("spot", "layer", "result"):
        press(tab, name, "ArrowDown")
    press(tab, "plane", "End")
    spot = stack.spots[1]
    before, after = stack.picture(spot["before"][1]), stack.picture(spot["after"][1][1])
    np.testing.assert_array_equal(pixels(tab, "before")[..., 0], before[72:96])
    np.testing.assert_array_equal(pixels(tab, "after")[..., 0], after[72:96])
    assert tab.inner_text("#chosen code").endswith("--strength 2")
    tab.keyboard.press("Shift+Tab")
    tab.keyboard.press("ArrowDown")
    np.testing.assert_array_equal(pixels(tab, "after")[..., 0], after[96:])
    tab.locator(".pick").first.press("Enter")
    assert tab.inner_text("#after-tag") == "After: wiener, strength 1"


def test_composite_and_mouse(tab, stack):
    tab.select_option("#layer", "all")
    tab.get_by_role("button", name="Patch 2").click()
    tab.fill("#plane", "0")
    blue, green = (stack.picture(url)[:24] for url in stack.spots[1]["before"])
    np.testing.assert_array_equal(
        pixels(tab, "before")[..., :3], np.dstack([0 * blue, green, blue])
    )
    box = tab.locator("#compare").bounding_box()
    tab.mouse.click(box["x"] + box["width"] / 4, box["y"] + box["height"] / 2)
    assert tab.input_value("#split") == "25"
