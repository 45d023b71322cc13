import shutil

import pytest

from tests.web.support import PATIENCE, Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    pytest.importorskip("nicegui", reason="needs the web extra")
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running
    assert running.errors() == ""


@pytest.fixture(scope="module")
def context():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs Playwright: pip install playwright")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs Chromium: apt-get install chromium")
    playwright.expect.set_options(timeout=1000 * PATIENCE)
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"], timeout=1000 * PATIENCE)
        context = browser.new_context(viewport={"width": 900, "height": 760}, reduced_motion="reduce")
        context.set_default_timeout(1000 * PATIENCE)
        yield context
        browser.close()


@pytest.fixture(scope="module")
def page(context):
    """One for all tests, since a new one costs seconds. Each visit is a new tab to the server."""
    page = context.new_page()
    page.on("dialog", lambda dialog: dialog.accept())  # on leaving results behind
    return page


@pytest.fixture
def user(page, server, tmp_path):
    """Every test also checks that no script fails, and that nothing is asked of another host."""
    from tests.web.user import User  # it needs Playwright

    heard = {"pageerror": [], "console": [], "request": []}
    listeners = {event: lambda item, items=items: items.append(item) for event, items in heard.items()}
    for event, listener in listeners.items():
        page.on(event, listener)
    yield User(page, server, tmp_path)
    for event, listener in listeners.items():
        page.remove_listener(event, listener)
    assert heard["pageerror"] == []
    assert [message.text for message in heard["console"] if "Content Security Policy" in message.text] == []
    assert {request.url.startswith(f"http://127.0.0.1:{server.port}/") for request in heard["request"]} == {True}
