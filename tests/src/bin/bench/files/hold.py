"""Holds idle connections. Each line of input says how many there are to be in all."""

import http.client
import resource
import ssl
import sys

_, most = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
context = ssl.create_default_context()
held = []
for line in sys.stdin:
    while len(held) < int(line):
        connection = http.client.HTTPSConnection(sys.argv[1], context=context)
        connection.request("GET", "/", headers={"Authorization": sys.argv[2]})
        response = connection.getresponse()
        body = response.read()
        if response.status != 200:
            sys.exit(f"connection {len(held)} got {response.status}: {body}")
        held.append(connection)
    print(len(held), flush=True)
