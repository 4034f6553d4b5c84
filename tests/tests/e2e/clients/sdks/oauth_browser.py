"""Opens a URL as a person would, with a device code at hand, and agrees to each form."""

import html
import re
import socket
import sys
from urllib.parse import urlencode, urljoin
from urllib.request import HTTPCookieProcessor, build_opener

# The issuer goes by the name that the agent has for this machine.
resolve = socket.getaddrinfo
socket.getaddrinfo = lambda _host, *rest: resolve("127.0.0.1", *rest)

browser = build_opener(HTTPCookieProcessor())
page = browser.open(sys.argv[1])
for _ in range(10):
    text = page.read().decode()
    form = re.search(r'<form[^>]* action="([^"]+)"', text)
    if not form:
        break
    fields = dict(
        re.findall(r'<input type="hidden" name="([^"]+)" value="([^"]*)"', text)
    )
    if 'name="user_code"' in text:
        fields.setdefault("user_code", sys.argv[2])
    if 'name="login"' in text:
        fields.update(login="ada", password="any")
    page = browser.open(
        urljoin(page.url, html.unescape(form[1])), urlencode(fields).encode()
    )
print(text)
