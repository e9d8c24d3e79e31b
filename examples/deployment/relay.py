"""A TCP relay on loopback that counts what passes, and can slow it. It holds no key, so it counts TLS records."""

import contextlib
import socket
import socketserver
import threading
import time
from collections import Counter

from processes import LOOPBACK

PIECE_BYTES = 2**16
CATCH_UP_SECONDS = 0.005  # A late wake-up must not make the line slower than its rate.


class Relay(socketserver.ThreadingTCPServer):
    """Forwards every connection to `target_port`, inside its `with` block.

    With `megabits`, all connections share a line of that many Mbit/s in each direction.
    """

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target_port: int, megabits: float | None = None) -> None:
        super().__init__((LOOPBACK, 0), _Connection)
        self.port, self.target_port = self.server_address[1], target_port
        self._counts: Counter[str] = Counter()
        self._byte_seconds = 8e-6 / megabits if megabits else 0.0
        self._busy_until = {"uplink": 0.0, "downlink": 0.0}
        self._lock = threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.server_close()

    def take_counts(self) -> Counter[str]:
        """The bytes since the last call: "uplink" towards the target, and "downlink" from it."""
        with self._lock:
            counts, self._counts = self._counts, Counter()
        return counts

    def forward(self, source: socket.socket, target: socket.socket, direction: str) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(PIECE_BYTES):
                time.sleep(self._book(len(data), direction))
                target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)

    def _book(self, size: int, direction: str) -> float:
        """Count some bytes, and return the seconds until the line has carried them."""
        with self._lock:
            self._counts[direction] += size
            now = time.monotonic()
            start = max(self._busy_until[direction], now - CATCH_UP_SECONDS)
            self._busy_until[direction] = start + size * self._byte_seconds
            return max(0.0, self._busy_until[direction] - now)


class _Connection(socketserver.BaseRequestHandler):
    server: Relay

    def handle(self) -> None:
        relay = self.server
        with contextlib.suppress(ConnectionError), socket.create_connection((LOOPBACK, relay.target_port)) as target:
            for end in (self.request, target):  # Or the relay would add a wait of its own to each small request.
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            downlink = threading.Thread(target=relay.forward, args=(target, self.request, "downlink"), daemon=True)
            downlink.start()
            relay.forward(self.request, target, "uplink")
            downlink.join()
