"""Stand-ins for the outside world, on loopback: a webhook receiver and a mail server."""

import email
import email.policy
import json
import socket
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(check, seconds=60):
    """The check's first true result. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return result


class LoopbackServer(ThreadingHTTPServer):
    """Calls `answer(request)` for each request."""

    request_queue_size = 128

    def __init__(self):
        class Handler(BaseHTTPRequestHandler):
            def do_POST(handler):
                handler.body = handler.rfile.read(int(handler.headers.get("Content-Length", 0)))
                self.answer(handler)

            do_GET = do_POST

            def log_message(handler, *args):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        if not isinstance(
            sys.exception(), ConnectionError
        ):  # Several tests are about a client that hangs up.
            super().handle_error(request, client_address)


class Receiver(LoopbackServer):
    def __init__(self):
        super().__init__()
        self.requests, self.status = [], 200
        self.answering = threading.Event()
        self.answering.set()

    def answer(self, request):
        self.requests.append(request)
        self.answering.wait(60)
        request.send_response(self.status)
        request.send_header("Location", f"{self.url}/elsewhere")
        request.end_headers()

    def __exit__(self, *error):
        self.answering.set()
        super().__exit__(*error)

    @property
    def payloads(self):
        return [json.loads(request.body) for request in self.requests]


class MailServer:
    def __init__(self):
        self.port, self.messages, self.controller = free_port(), [], None

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        message.recipients = envelope.rcpt_tos
        self.messages.append(message)
        return "250 OK"

    def start(self):
        self.controller = Controller(self, hostname="127.0.0.1", port=self.port, server_hostname="localhost")
        self.controller.start()

    def stop(self):
        if self.controller:
            self.controller.stop()
            self.controller = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()
