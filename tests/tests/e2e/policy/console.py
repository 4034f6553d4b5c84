"""Evaluates one expression for each line of input, so that a test can hold connections open."""

import http.client
import socket
import ssl
import struct
import sys

TLS = ssl.create_default_context()
connections = {}


def ask(host, method="GET", path="/"):
    """Sends a request on the one connection to `host`, which is never opened again."""
    if host not in connections:
        connections[host] = http.client.HTTPSConnection(host, context=TLS)
        connections[host].connect()
        connections[host].auto_open = False
    connections[host].request(method, path)
    response = connections[host].getresponse()
    response.read()
    return response.getheader("keyfence-error", response.status)


class Tunnel:
    def __init__(self, host, port):
        self.file = socket.create_connection((host, port)).makefile("rwb")

    def write(self, data):
        self.file.write(data)
        self.file.flush()

    def echo(self, text):
        self.write(f"{text}\n".encode())
        return self.line()

    def line(self):
        return self.file.readline().decode().strip()


class Stream:
    def __init__(self, host):
        connection = http.client.HTTPSConnection(host, context=TLS)
        connection.request("GET", "/")
        self.response = connection.getresponse()

    def line(self):
        return self.response.read1().decode().strip() or "complete"


class WebSocket(Tunnel):
    def __init__(self, host, path="/"):
        plain = socket.create_connection((host, 443))
        self.file = TLS.wrap_socket(plain, server_hostname=host).makefile("rwb")
        head = [
            f"GET {path} HTTP/1.1",
            f"Host: {host}",
            "Connection: Upgrade",
            "Upgrade: websocket",
            "Sec-WebSocket-Version: 13",
            "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
        ]
        self.write(("\r\n".join(head) + "\r\n\r\n").encode())
        self.status = self.line().split()[1]
        http.client.parse_headers(self.file)

    def echo(self, text):
        # A mask of zeros leaves the payload as it is.
        size = len(text)
        length = (
            struct.pack("!B", 0x80 | size)
            if size < 126
            else struct.pack("!BH", 0xFE, size)
        )
        self.write(b"\x81" + length + bytes(4) + text.encode())
        return self.receive()

    def receive(self):
        kind, size = self.file.read(2)
        payload = self.file.read(
            int.from_bytes(self.file.read(2), "big") if size == 126 else size
        )
        if kind == 0x88:
            return f"closed {int.from_bytes(payload[:2], 'big')}"
        return payload.decode()


for line in sys.stdin:
    try:
        print(eval(line))
    except (OSError, ValueError, http.client.HTTPException) as error:
        print("broken", type(error).__name__)
