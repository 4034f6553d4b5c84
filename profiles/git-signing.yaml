# yaml-language-server: $schema=profile.schema.json
id: git-signing
display_name: Git signing
description: Signed commits, with your own key
category: source-control

own_keys: git-signing

endpoints:
  # The proxy itself answers here.
  - host: git-signing.keyfence.internal
    port: 80
    protocol: rest
    rules:
      - allow: { method: POST, path: /sign }

binaries:
  - /usr/bin/git
  - /usr/local/bin/git
