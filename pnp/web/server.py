"""The server: the page, each tab's uploads and downloads, and the cleaning up."""

import signal
import socket
import sys
import tempfile
import threading
import warnings
import webbrowser
from contextlib import suppress
from pathlib import Path

import uvicorn
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from nicegui import app as nicegui_app
from nicegui import ui
from starlette.requests import ClientDisconnect

from pnp.errors import InputError
from pnp.web import work
from pnp.web.command import Reader
from pnp.web.guard import Guard
from pnp.web.page import Page
from pnp.web.tab import Tab

_ASSETS = Path(__file__).with_name("assets")
_PRIVATE = {"Cache-Control": "no-store"}  # or the browser would keep the images on its disk
# A tab says when it closes. One that only falls silent may be asleep, or on a very busy machine.
_PATIENCE_SECONDS = 600
_SHUTDOWN_SECONDS = 3  # for uploads and downloads that are under way


def run(listener: socket.socket, read_command: Reader, most_megabytes: int, *, opens_browser: bool) -> None:
    host, port = listener.getsockname()
    address = f"http://{host}:{port}/"
    tabs: dict[str, Tab] = {}
    with tempfile.TemporaryDirectory(prefix="pnp-restore-") as folder:

        @ui.page("/")
        def open_tab() -> None:
            tab = Tab(Path(folder).resolve(), most_megabytes)
            tabs[tab.token] = tab
            tab.on_close(lambda: tabs.pop(tab.token))
            ui.context.client.on_delete(tab.close)
            Page(tab, read_command)

        nicegui_app.on_startup(lambda: _announce(address, opens_browser))
        config = uvicorn.Config(
            Guard(_application(tabs), port),
            ws="wsproto",  # as NiceGUI itself chooses
            log_level="warning",
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
        try:
            _serve(uvicorn.Server(config), listener)
        finally:
            for tab in list(tabs.values()):
                tab.close()
            work.finish()


def _serve(server: uvicorn.Server, listener: socket.socket) -> None:
    # NiceGUI searches all objects for its server, and a deprecated one of torch's warns when it is touched.
    warnings.filterwarnings("ignore", category=FutureWarning, module="nicegui")
    if sys.platform != "win32":  # closing the terminal cleans up as Ctrl-C does
        signal.signal(signal.SIGHUP, lambda *_: server.handle_exit(signal.SIGINT, None))
    with suppress(KeyboardInterrupt):  # that is how a server ends
        server.run([listener])


def _announce(address: str, opens_browser: bool) -> None:
    print(f"The page is at {address} until you press Ctrl-C.", flush=True)
    if opens_browser:
        threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()


def _application(tabs: dict[str, Tab]) -> FastAPI:
    app = FastAPI(openapi_url=None)

    def tab_of(token: str) -> Tab:
        if token not in tabs:
            raise HTTPException(404)
        return tabs[token]

    @app.put("/tab/{token}/uploads/{batch}")
    async def upload(token: str, batch: str, name: str, request: Request) -> Response:
        try:
            await tab_of(token).receive(batch, name, request.stream())
        except InputError as error:
            return PlainTextResponse(str(error), 413)
        except ClientDisconnect:
            return Response(status_code=400)
        return Response(status_code=204)

    @app.get("/tab/{token}/{key}")
    async def fetch(token: str, key: str) -> Response:
        offered = tab_of(token).offered.get(key)
        if offered is None:
            raise HTTPException(404)
        if isinstance(offered, bytes):
            return Response(offered, media_type="image/png", headers=_PRIVATE)
        return FileResponse(offered, media_type="application/octet-stream", filename=offered.name, headers=_PRIVATE)

    @app.post("/tab/{token}/close", status_code=204)
    async def close(token: str) -> None:
        tab_of(token).close()

    app.mount("/assets", StaticFiles(directory=_ASSETS))
    ui.run_with(
        app,
        title="pnp-restore",
        favicon=_ASSETS / "icon.svg",
        language="en-US",
        reconnect_timeout=_PATIENCE_SECONDS,
        binding_refresh_interval=None,
        gzip_middleware_factory=None,
        tailwind=False,
        show_welcome_message=False,
    )
    return app
