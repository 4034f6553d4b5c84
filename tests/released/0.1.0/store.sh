#!/bin/bash
# How this release's store was filled. The secrets are made up.
set -euo pipefail

keyfence provider register-profile --shared /dev/stdin <<'YAML'
id: static
credentials: [{name: token, env_vars: [STATIC_TOKEN], required: true, auth: {style: bearer}}]
endpoints: [{host: static.test, port: 443, access: full, deny_rules: [{path: /admin/**}]}]
binaries: [/usr/bin/curl]
YAML
keyfence provider register-profile /dev/stdin <<'YAML'
id: fresh
credentials:
  - name: token
    env_vars: [API_TOKEN]
    required: true
    auth: {style: bearer}
    refresh: {strategy: oauth2, token_url: "https://id.test/token", client_id: app}
endpoints: [{host: api.test, port: 443, access: read-write}]
binaries: [/usr/bin/curl]
YAML
keyfence provider create --type static --credential STATIC_TOKEN=static-secret
keyfence provider create --type openai --name gpu --config host=gpu.test --credential OPENAI_API_KEY=gpu-secret
keyfence provider create --type fresh --credential refresh_token=host-only-refresh-0-end
keyfence provider refresh-config fresh --max-lifetime 3600

keyfence sandbox create --name old --provider static --detach -- sleep 3600
keyfence policy update old --add-endpoint mine.test:443:read-only --binary /usr/bin/curl
keyfence sandbox exec old -- getent hosts static.test

keyfence policy set --global --file /dev/stdin <<'YAML'
version: 1
network_policies:
  all:
    endpoints:
      - {host: static.test, port: 443, access: read-only}
      - {host: gpu.test, port: 443, access: read-only}
      - {host: api.test, port: 443, access: read-only}
    binaries: [/usr/bin/curl]
YAML
