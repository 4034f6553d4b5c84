# yaml-language-server: $schema=../policy.schema.json
# Install from PyPI and npm, and publish to neither.
version: 1
network_policies:
  pypi:
    endpoints:
      - { host: pypi.org, port: 443, protocol: rest, enforcement: enforce, access: read-only }
      - { host: files.pythonhosted.org, port: 443, protocol: rest, enforcement: enforce, access: read-only }
    binaries: [/usr/bin/pip, /usr/bin/pip3, /usr/local/bin/uv]
  npm:
    endpoints:
      - host: registry.npmjs.org
        port: 443
        protocol: rest
        enforcement: enforce
        allow_encoded_slash: true # scoped packages are asked for as /@scope%2fname
        rules:
          - allow: { method: GET, path: "/**" }
          - allow: { method: POST, path: "/-/npm/v1/security/**" } # npm audit
    binaries: [/usr/bin/npm, /usr/local/bin/npm]
