"""Serving the pages on the loopback address."""

import secrets
import signal
import sys

from waitress import create_server

from libre_jax._studies.store import Store
from libre_jax._web.app import Pages, create_app


def serve_forever(store: Store, port: int, scheduler: str | None) -> None:
    token, pages = secrets.token_urlsafe(24), Pages(store, scheduler)
    try:
        server = create_server(create_app(pages, token), host="127.0.0.1", port=port, threads=8)
    except OSError as error:
        raise OSError(
            f"Port {port} can't be used: {error.strerror}. Take another with --port."
        ) from None
    print(f"Open http://127.0.0.1:{server.effective_port}/?token={token}", flush=True)
    signal.signal(signal.SIGTERM, lambda *details: sys.exit())
    try:
        server.run()
    finally:
        for job in pages.jobs.values():
            job.stop()
