# yaml-language-server: $schema=profile.schema.json
id: npm
display_name: npm
description: npm packages (install only)
category: packages

credentials:
  - name: token
    description: npm access token, for private packages
    env_vars: [NPM_TOKEN, NODE_AUTH_TOKEN]
    auth: { style: bearer }
    saved_login: npmrc
    endpoints: [registry.npmjs.org]

endpoints:
  - &registry
    host: registry.npmjs.org
    port: 443
    protocol: rest
    # A scoped package is requested as `@scope%2fname`.
    allow_encoded_slash: true
    rules:
      - allow: { method: GET, path: "**" }
      # `npm audit`, which `npm install` runs.
      - allow: { method: POST, path: /-/npm/v1/security/** }
  - { <<: *registry, host: registry.yarnpkg.com }

binaries:
  - /usr/bin/npm
  - /usr/bin/npx
  - /usr/bin/pnpm
  - /usr/bin/yarn
  - /usr/local/bin/npm
  - /usr/local/bin/npx
  - /usr/local/bin/pnpm
  - /usr/local/bin/yarn
  - ~/.nvm/versions/node/*/bin/np[mx]
  - ~/.nvm/versions/node/*/lib/node_modules/npm/bin/np[mx]-cli.js

self_hosted:
  env:
    NPM_CONFIG_REGISTRY: "{url}/"
    YARN_REGISTRY: "{url}/"

verification:
  endpoint: registry.npmjs.org
  path: /-/whoami
