# yaml-language-server: $schema=profile.schema.json
id: slack
display_name: Slack
description: Slack messaging
category: messaging

credentials:
  # Slack's SDKs refuse a token without its prefix.
  - name: bot_token
    description: Slack bot token
    env_vars: [SLACK_BOT_TOKEN]
    required: true
    placeholder: xoxb-OPENSHELL-RESOLVE-ENV-KEY
    auth: { style: bearer, form_field: token }
    endpoints: [slack.com, files.slack.com]
  - name: app_token
    description: Slack app-level token, for Socket Mode
    env_vars: [SLACK_APP_TOKEN]
    placeholder: xapp-OPENSHELL-RESOLVE-ENV-KEY
    auth: { style: bearer, fill: placeholder, form_field: token }
    endpoints: [slack.com]

endpoints:
  - host: slack.com
    port: 443
    path: /api/**
    protocol: rest
    access: read-write
    # They issue a token or an app's secrets.
    deny_rules:
      - { path: /api/oauth.* }
      - { path: /api/openid.connect.token* }
      - { path: /api/tooling.tokens.* }
      - { path: /api/apps.auth.external.get* }
      - { path: /api/apps.manifest.create* }
  - host: files.slack.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /files-*/** }
      - allow: { method: POST, path: /upload/** }
  # Socket Mode. Its URL carries a ticket, not the token.
  - { host: "wss-*.slack.com", port: 443, protocol: websocket, access: read-write }

# A bot runs in an interpreter. Add its script, or the interpreter, with --binary.
binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl

verification:
  endpoint: slack.com
  method: POST
  path: /api/auth.test
  # Slack answers 200 to a bad token too.
  expected_json: { ok: true }
