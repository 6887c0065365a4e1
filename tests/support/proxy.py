"""A TCP proxy that counts, delays, throttles and cuts. It shares no code with the relay."""

import contextlib
import random
import socket
import struct
import threading
import time


class Proxy:
    def __init__(self, target, max_delay=0.0, seed=0, rates=None):
        """`rates` holds the bytes a second of the directions, up and down, that are thin."""
        self.rates = rates or {}
        host, _, port = target.rpartition(":")
        self._target = host, int(port)
        self._max_delay = max_delay
        self._random = random.Random(seed)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets = []
        self._counts = []
        self.connections = 0
        self.flowing = threading.Event()
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def count(self, *directions):
        return sum(size for way, size in self._counts if way in (directions or ("up", "down")))

    def kernel_count(self):
        """Linux's own count of the bytes received on both sides, less each side's FIN."""
        infos = (s.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136) for s in self._sockets)
        return sum(struct.unpack_from("Q", info, 128)[0] - 1 for info in infos)

    def cut(self):
        for connection in self._sockets:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.flowing.set()
        self._sockets.append(self._listener)
        self.cut()
        for connection in self._sockets:
            connection.close()

    def _accept(self):
        while True:
            try:
                client = self._listener.accept()[0]
            except OSError:
                return
            try:
                server = socket.create_connection(self._target)
            except OSError:
                client.close()
                continue
            self._sockets += client, server
            self.connections += 1
            for ends in ((client, server, "up"), (server, client, "down")):
                ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, way):
        with contextlib.suppress(OSError):
            while data := source.recv(1400 if way in self.rates else 65536):
                self._counts.append((way, len(data)))
                self.flowing.wait()
                time.sleep(self._max_delay * self._random.random() ** 4)
                if rate := self.rates.get(way):
                    time.sleep(len(data) / rate)
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
