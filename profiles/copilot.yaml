# yaml-language-server: $schema=profile.schema.json
id: copilot
display_name: GitHub Copilot CLI
description: GitHub Copilot CLI (coding CLI)
category: inference

credentials:
  - name: token
    description: GitHub token with the Copilot Requests permission
    env_vars: [COPILOT_GITHUB_TOKEN]
    required: true
    auth: { style: bearer }
    saved_login: gh

endpoints:
  - host: api.github.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /user }
      # Not `/copilot_internal/v2/token`, which issues one.
      - allow: { method: GET, path: /copilot_internal/user }
      - allow: { method: GET, path: /copilot_internal/managed_settings }
      - allow: { method: GET, path: /copilot_internal/team_customizations }
      - allow: { method: GET, path: /copilot_internal/content_exclusion }
      - allow: { method: GET, path: /copilot/mcp_registry }
      - allow: { method: GET, path: /repos/github/copilot-cli/releases }
      - allow: { method: GET, path: /repos/github/copilot-cli/releases/** }
  - &models
    host: api.githubcopilot.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /models }
      - allow: { method: POST, path: /models/** }
      - allow: { method: POST, path: /auto }
      - allow: { method: POST, path: /chat/completions }
      # GET opens its WebSocket.
      - allow: { method: GET, path: /responses }
      - allow: { method: POST, path: /responses }
      - allow: { method: POST, path: /v1/messages }
  - { <<: *models, host: api.individual.githubcopilot.com }
  - { <<: *models, host: api.business.githubcopilot.com }
  - { <<: *models, host: api.enterprise.githubcopilot.com }

binaries:
  - { path: /usr/bin/copilot, helpers: ["/**/node_modules/@github/copilot-*/copilot"] }
  - /usr/local/bin/copilot
  - ~/.local/bin/copilot
  - ~/.npm-global/bin/copilot
  - /usr/lib/node_modules/@github/**/copilot
  - /usr/local/lib/node_modules/@github/**/copilot
  - ~/.npm-global/lib/node_modules/@github/**/copilot
  - ~/.nvm/versions/node/*/lib/node_modules/@github/**/copilot

env:
  COPILOT_AUTO_UPDATE: "false"

agent:
  command: copilot
  # GitHub's MCP server would read all that the token can, and the export would upload the conversation.
  arguments: [--disable-builtin-mcps, --no-remote-export]
  share:
    - ~/.agents/skills
    - ~/.copilot/agents
    - ~/.copilot/copilot-instructions.md
    - ~/.copilot/skills/*
  moved_by: { COPILOT_HOME: ~/.copilot }
  # Copilot adds comments to this file, so it cannot be merged into later.
  initial:
    ~/.copilot/config.json: |
      { "trustedFolders": [{workspace}] }
