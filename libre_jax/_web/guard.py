"""The server runs code, so it answers only its own pages in the browser that has the token."""

import hmac
from urllib.parse import urlsplit

from flask import Flask, Response, abort, redirect, request
from werkzeug.wrappers import Response as BaseResponse

_LOOPBACK = "127.0.0.1", "localhost", "::1"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; frame-ancestors 'none'; form-action 'self'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}


def guard(app: Flask, token: str) -> None:
    form_token = hmac.new(token.encode(), b"forms", "sha256").hexdigest()
    app.jinja_env.globals["form_token"] = form_token

    @app.before_request
    def admit() -> BaseResponse | None:
        host = request.headers.get("Host", "")
        try:
            address = urlsplit(f"//{host}")
            own, cookie = (
                address.hostname in _LOOPBACK and "@" not in host,
                f"libre-jax-{address.port}",
            )
        except ValueError:
            own = False
        if not own:
            abort(403, "This server answers only to localhost and 127.0.0.1.")
        foreign = request.headers.get("Origin", f"http://{host}") != f"http://{host}"
        if foreign or request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
            abort(
                403,
                "Requests from other sites are refused. Paste the address into the address bar.",
            )
        if request.method == "GET" and _equal(request.args.get("token"), token):
            # Trade the token for a cookie, so that it doesn't stay in the address bar.
            response = redirect("/" + request.path.lstrip("/\\"))
            response.set_cookie(cookie, token, httponly=True, samesite="Strict")
            return response
        if not _equal(request.cookies.get(cookie), token):
            abort(403, "Open the address with the token that libre-jax serve printed.")
        if request.method == "POST" and not _equal(request.form.get("form_token"), form_token):
            abort(403, "This form is out of date. Load its page again.")
        return None

    @app.after_request
    def restrict(response: Response) -> Response:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response


def _equal(given: str | None, secret: str) -> bool:
    return hmac.compare_digest((given or "").encode(), secret.encode())
