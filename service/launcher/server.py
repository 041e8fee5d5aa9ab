"""The API process: the app under uvicorn."""

import gc
import logging
import socket

import uvicorn

import proxflow
from proxflow.examples import example
from service.app import create_app
from service.launcher.connections import impatient_protocol, is_news
from service.launcher.listening import url_of
from service.settings import Settings

log = logging.getLogger(__name__)


def run_api(settings: Settings, listener: socket.socket) -> None:
    """Serves until SIGTERM or SIGINT."""
    app = create_app(settings)

    class Server(uvicorn.Server):
        """It releases the calls that wait for a job before it shuts down."""

        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            app.state.backend.waiters.release()
            await super().shutdown(sockets)

    # Loads the solver's modules now, so that the first request does not wait for them.
    proxflow.validate(example("double_well"))
    # A full collection then skips everything loaded so far, which would stall replies for 100 ms.
    gc.freeze()
    # A large body is a million lists, and the usual threshold would have them walked again and again.
    gc.set_threshold(50_000, 20, 100)
    config = uvicorn.Config(
        app,
        http=impatient_protocol(settings.max_stall_seconds),
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        # Longer than clients and proxies keep an idle connection, so that they are the ones to close it.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=5,
    )
    logging.getLogger("uvicorn.error").addFilter(is_news)
    log.info("listening at %s", url_of(listener))
    Server(config).run([listener])
