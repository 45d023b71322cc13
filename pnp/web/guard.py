"""Keeps other sites out of the server, and the page away from other hosts."""

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_OWN_NAMES = ("127.0.0.1", "localhost")
_HTTP_PORT = 80  # browsers leave it out


class Guard:
    """Any site can make a browser call a loopback port, but it cannot choose the `Host` and `Origin` of the call."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self._app = app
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
        if host not in self._hosts or not is_own_origin:
            await _refuse(scope, receive, send)
            return

        async def send_with_rules(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_rules(host))
            await send(message)

        await self._app(scope, receive, send_with_rules)


async def _refuse(scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close"})  # before the handshake, this is a 403
        return
    refusal = PlainTextResponse("This server answers only its own page, at the address that it printed.", 403)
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
