# yaml-language-server: $schema=profile.schema.json
id: pypi
display_name: PyPI
description: Python packages (install only)
category: packages

credentials:
  - name: login
    description: USER:PASSWORD or a token, for a private index
    env_vars: [PYPI_INDEX_LOGIN]
    self_hosted_only: true
    auth: { style: basic, on_conflict: replace }
    saved_login: netrc
    endpoints: [pypi.org]

endpoints:
  - { host: pypi.org, port: 443, protocol: rest, access: read-only }
  - { host: files.pythonhosted.org, port: 443, protocol: rest, access: read-only }

# pip usually runs as `python -m pip` or in a virtual environment. So the interpreter itself is
# listed, and any script can download from a private index.
binaries:
  - /usr/bin/python3*
  - /usr/local/bin/python3*
  - /usr/bin/uv
  - /usr/local/bin/uv
  - ~/.local/bin/uv
  - ~/.cargo/bin/uv
  - ~/.local/share/uv/python/*/bin/python3*
  - ~/.pyenv/versions/*/bin/python3*

self_hosted:
  env:
    PIP_INDEX_URL: "{url}/simple"
    UV_DEFAULT_INDEX: "{url}/simple"
