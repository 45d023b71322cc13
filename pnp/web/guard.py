"""Keeps other sites and other accounts out of the server, and the page away from other hosts."""

import secrets

from starlette.datastructures import Headers, MutableHeaders, QueryParams
from starlette.responses import PlainTextResponse, RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_OWN_NAMES = ("127.0.0.1", "localhost")
_HTTP_PORT = 80  # browsers leave it out


class Keys:
    """All of the server's addresses begin with its `prefix`. A cookie would also go to other accounts' ports."""

    def __init__(self) -> None:
        self.token = secrets.token_hex(24)
        self.prefix = f"/{self.token}"
        # Any account can read the arguments with which the browser was started, so that address works only once.
        self.launch_token: str | None = secrets.token_hex(24)

    def admits(self, token: str) -> bool:
        if self.launch_token and _is_same(token, self.launch_token):
            self.launch_token = None
            return True
        return _is_same(token, self.token)

    def opens(self, path: str) -> bool:
        return _is_same(path[: len(self.prefix) + 1], f"{self.prefix}/")


def _is_same(given: str, secret: str) -> bool:
    return secrets.compare_digest(given.encode(errors="replace"), secret.encode())


class Guard:
    """Any site can make a browser call a loopback port, but it cannot choose the `Host` and `Origin` of the call."""

    def __init__(self, app: ASGIApp, port: int, keys: Keys) -> None:
        self._app = app
        self._keys = keys
        self._hosts = {f"{name}:{port}" for name in _OWN_NAMES}
        if port == _HTTP_PORT:
            self._hosts.update(_OWN_NAMES)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        is_own_origin = all(origin == f"http://{host}" for origin in headers.getlist("origin"))
        is_own = host in self._hosts and is_own_origin
        is_entry = scope["type"] == "http" and scope["path"] == "/"
        if is_own and is_entry and self._keys.admits(QueryParams(scope["query_string"]).get("token", "")):
            await RedirectResponse(f"{self._keys.prefix}/")(scope, receive, send)
            return
        if not (is_own and self._keys.opens(scope["path"])):
            await _refuse(scope, receive, send)
            return

        async def send_with_rules(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_rules(host))
            await send(message)

        await self._app({**scope, "root_path": self._keys.prefix}, receive, send_with_rules)


async def _refuse(scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close"})  # before the handshake, this is a 403
        return
    refusal = PlainTextResponse(
        "This server answers only its own page, at the address that it printed, with its token.", 403
    )
    await refusal(scope, receive, send)


def _rules(host: str) -> dict[str, str]:
    policy = (
        "default-src 'self'",
        "script-src 'self' 'unsafe-inline' 'unsafe-eval'",  # Vue compiles its templates in the browser
        "style-src 'self' 'unsafe-inline'",
        f"connect-src 'self' ws://{host}",
        "img-src 'self' data:",
        "frame-ancestors 'none'",
        "form-action 'none'",
        "base-uri 'none'",
    )
    return {
        "Content-Security-Policy": "; ".join(policy),
        "Cross-Origin-Resource-Policy": "same-origin",
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
    }
