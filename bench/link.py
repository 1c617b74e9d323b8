"""A slow link on loopback: a TCP relay whose connections share one rate, or have that rate each."""

import contextlib
import fcntl
import os
import socket
import threading
import time

PIECE = 256 << 10
BURST_SECONDS = 0.005
"""How much of an idle link's time a sender may make up for. It covers a late wake-up, and no more."""


class Pacer:
    def __init__(self, bytes_per_second: float) -> None:
        self.rate = bytes_per_second
        self.free_at = 0.0
        self.lock = threading.Lock()

    def wait_for(self, count: int) -> None:
        with self.lock:
            self.free_at = due = max(self.free_at, time.perf_counter() - BURST_SECONDS) + count / self.rate
        time.sleep(max(0.0, due - time.perf_counter()))


class Link:
    def __init__(self, upstream: str, bytes_per_second: float, per_connection: bool = False) -> None:
        host, port = upstream.split(":")
        self.upstream = (host, int(port))
        self.shared = None if per_connection else Pacer(bytes_per_second)
        self.rate = bytes_per_second
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.last_byte = 0.0
        """When the last byte was handed to a client's socket, by `time.perf_counter`."""
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            client, server = self.listener.accept()[0], socket.create_connection(self.upstream)
            for source, target in ((client, server), (server, client)):
                target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self.relay, args=(source, target, target is client), daemon=True).start()

    def relay(self, source: socket.socket, target: socket.socket, is_limited: bool) -> None:
        """Through a pipe, so that the bytes are not copied and the relay takes little of the cores."""
        pacer = self.shared or Pacer(self.rate)
        outlet, inlet = os.pipe()
        fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, PIECE)
        with contextlib.suppress(ConnectionError):
            while count := os.splice(source.fileno(), inlet, PIECE):
                if is_limited:
                    pacer.wait_for(count)
                while count:
                    count -= os.splice(outlet, target.fileno(), count)
                self.last_byte = time.perf_counter()
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)
        os.close(outlet)
        os.close(inlet)
