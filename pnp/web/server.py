"""The server: the page, each tab's uploads and downloads, and the cleaning up."""

import asyncio
import signal
import socket
import sys
import threading
import warnings
import webbrowser
from contextlib import suppress
from pathlib import Path
from zipfile import ZipFile

import uvicorn
from fastapi import BackgroundTasks, FastAPI, HTTPException, Request, Response
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from nicegui import app as nicegui_app
from nicegui import ui
from starlette.requests import ClientDisconnect

from pnp.errors import InputError
from pnp.web import work
from pnp.web.command import Reader
from pnp.web.desk import Desk
from pnp.web.folders import private_folder
from pnp.web.guard import Guard, Keys
from pnp.web.page import Page
from pnp.web.tab import Bundle, Tab, discard

_ASSETS = Path(__file__).with_name("assets")
_ANY_FILE = "application/octet-stream"
_PRIVATE = {"Cache-Control": "no-store"}  # or the browser would keep the images on its disk
# A tab says when it closes. One that only falls silent may be asleep, or on a very busy machine.
_PATIENCE_SECONDS = 600
_SHUTDOWN_SECONDS = 3  # for uploads and downloads that are under way


def run(listener: socket.socket, read_command: Reader, most_megabytes: int, *, opens_browser: bool) -> None:
    host, port = listener.getsockname()
    keys = Keys()
    tabs: dict[str, Tab] = {}
    desks: dict[str, Desk] = {}
    with private_folder() as folder:

        def new_tab() -> Tab:
            tab = Tab(folder, most_megabytes, keys.prefix)
            tabs[tab.token] = tab
            desks[tab.token] = Desk()
            tab.on_close(lambda: (tabs.pop(tab.token), desks.pop(tab.token)))
            # Work that was under way may write more.
            tab.on_close(lambda: work.afterwards(lambda: discard(tab.folder)))
            return tab

        @ui.page("/")
        def visit(tab: str = "") -> None:
            own = tabs.get(tab) or new_tab()
            Page(own, desks[own.token], read_command)
            number = own.visits
            ui.context.client.on_delete(lambda: own.end_visit(number))

        nicegui_app.on_startup(lambda: _announce(f"http://{host}:{port}/?token=", keys, opens_browser))
        config = uvicorn.Config(
            Guard(_application(tabs), port, keys),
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


def _announce(address: str, keys: Keys, opens_browser: bool) -> None:
    print(f"The page is at {address}{keys.token} until you press Ctrl-C.", flush=True)
    if opens_browser:
        threading.Thread(target=webbrowser.open, args=[f"{address}{keys.launch_token}"], daemon=True).start()


def _zipped(bundle: Bundle, folder: Path) -> Path:
    """Uncompressed, since most images are compressed already."""
    with ZipFile(folder / bundle.name, "w") as archive:
        for file in bundle.files:
            archive.write(file, file.name)
    return folder / bundle.name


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
        tab = tab_of(token)
        offered = tab.offered.get(key)
        if offered is None:
            raise HTTPException(404)
        if isinstance(offered, bytes):
            return Response(offered, media_type="image/png", headers=_PRIVATE)
        files = offered.files if isinstance(offered, Bundle) else [offered]
        if not all(file.exists() for file in files):  # its result was removed
            raise HTTPException(404)
        afterwards = BackgroundTasks()
        path = files[0]
        if isinstance(offered, Bundle):
            path = await asyncio.to_thread(_zipped, offered, tab.new_folder())
            afterwards.add_task(discard, path.parent)
        tab.note_fetched(files)
        return FileResponse(path, headers=_PRIVATE, media_type=_ANY_FILE, background=afterwards, filename=path.name)

    @app.post("/tab/{token}/close", status_code=204)
    async def close(token: str, visit: int) -> None:
        tab_of(token).end_visit(visit)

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
