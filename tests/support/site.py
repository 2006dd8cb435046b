"""The product, served over HTTP from the tests' own process."""

import socket
from concurrent.futures import ThreadPoolExecutor
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer


class QuietHandler(WSGIRequestHandler):
    timeout = 5  # A browser opens connections that it never uses.
    wbufsize = -1

    def get_environ(self):
        environ = super().get_environ()
        if "Content-Type" not in self.headers:
            del environ["CONTENT_TYPE"]
        return environ

    def log_message(self, *arguments):
        pass


class Site(WSGIServer):
    """Its threads last, as in production, and so do their database connections.

    A new connection costs PostgreSQL several times what a request does.
    """

    request_queue_size = 128

    def __init__(self, application):
        super().__init__(("127.0.0.1", 0), QuietHandler)
        self.set_app(application)
        self.threads = ThreadPoolExecutor(32)
        self.threads.submit(self.serve_forever, 0.05)

    def process_request(self, request, address):
        self.threads.submit(self._serve, request, address)

    def _serve(self, request, address):
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        try:
            self.finish_request(request, address)
        finally:
            self.shutdown_request(request)
