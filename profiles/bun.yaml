# yaml-language-server: $schema=profile.schema.json
id: bun
display_name: Bun
description: Public npm packages, for Bun
category: packages

endpoints:
  - { host: registry.npmjs.org, port: 443, protocol: rest, access: read-only, allow_encoded_slash: true }

# Bun is an interpreter too, so it is not in the `npm` profile, whose token any script could then use.
binaries:
  - /usr/bin/bun
  - /usr/local/bin/bun
  - ~/.bun/bin/bun
