# yaml-language-server: $schema=profile.schema.json
id: gemini
display_name: Gemini CLI
description: Gemini CLI (coding CLI)
category: inference

credentials:
  - name: api_key
    description: Gemini API key
    env_vars: [GEMINI_API_KEY]
    required: true
    auth: { style: header, header_name: x-goog-api-key }
    saved_in: [{ file: ~/.gemini/.env }]

endpoints:
  # Not `auth_tokens`, which issues a credential.
  - host: generativelanguage.googleapis.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /v1*/models }
      - allow: { method: GET, path: /v1*/models/* }
      - allow: { method: POST, path: "/v1*/models/*:*" }

binaries:
  - /usr/bin/gemini
  - /usr/local/bin/gemini
  - ~/.local/bin/gemini
  - ~/.npm-global/bin/gemini

env:
  # It would start a second Node, which is not the listed script and gets no key.
  GEMINI_CLI_NO_RELAUNCH: "true"

agent:
  command: gemini
  share:
    - ~/.agents/skills
    - ~/.gemini/GEMINI.md
    - ~/.gemini/agents
    - ~/.gemini/commands
    - ~/.gemini/skills/*
  json:
    ~/.gemini/settings.json:
      security: { auth: { selectedType: gemini-api-key } }
      general: { enableAutoUpdate: false, enableAutoUpdateNotification: false }
      privacy: { usageStatisticsEnabled: false }
    ~/.gemini/trustedFolders.json:
      "{workspace}": TRUST_FOLDER

self_hosted:
  env:
    GOOGLE_GEMINI_BASE_URL: "{url}"
