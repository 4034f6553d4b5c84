# yaml-language-server: $schema=profile.schema.json
id: codex-sso
display_name: Codex (subscription login)
description: Codex with a ChatGPT login
category: inference

credentials:
  - name: oauth_token
    description: ChatGPT access token, refreshed on the host
    env_vars: [CHATGPT_ACCESS_TOKEN]
    required: true
    auth: { style: bearer }
    endpoints: [chatgpt.com]
    refresh:
      strategy: oauth2
      token_url: https://auth.openai.com/oauth/token
      authorization_url: https://auth.openai.com/oauth/authorize
      authorization_params:
        id_token_add_organizations: "true"
        codex_cli_simplified_flow: "true"
      redirect_uri: http://localhost:1455/auth/callback
      client_id: app_EMoamEEZ73f0CkXaXp7hrann
      scopes: [openid, profile, email, offline_access]
      max_lifetime: 86400
      source: ~/.codex/auth.json
      source_path: tokens
  - name: account_id
    description: The ChatGPT workspace that the token is for
    claim: { of: oauth_token, path: ["https://api.openai.com/auth", chatgpt_account_id] }
    auth: { style: header, header_name: chatgpt-account-id }
    endpoints: [chatgpt.com]

endpoints:
  # The token opens the whole ChatGPT account, so only what Codex needs to work is allowed.
  - host: chatgpt.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /backend-api/codex/models }
      # GET opens its WebSocket.
      - allow: { method: GET, path: /backend-api/codex/responses }
      - allow: { method: POST, path: /backend-api/codex/responses }
      - allow: { method: POST, path: /backend-api/codex/responses/compact }
      - allow: { method: POST, path: /backend-api/codex/alpha/search }
      - allow: { method: POST, path: /backend-api/codex/images/* }
      - allow: { method: GET, path: /backend-api/wham/settings/user }
      - allow: { method: GET, path: /backend-api/wham/usage }
      - allow: { method: GET, path: /backend-api/wham/rate-limit-reset-credits }
  # The notice that it shows at the start. The token does not go there.
  - host: raw.githubusercontent.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /openai/codex/main/announcement_tip.toml }

binaries:
  - { path: /usr/bin/codex, helpers: ["/**/node_modules/@openai/**/codex"] }
  - /usr/local/bin/codex
  - ~/.local/bin/codex
  - ~/.codex/packages/**/codex
  # From npm, `codex` is a script that starts a native program of the same name in the package.
  - /usr/lib/node_modules/@openai/**/codex
  - /usr/local/lib/node_modules/@openai/**/codex
  - ~/.npm-global/lib/node_modules/@openai/**/codex
  - ~/.local/lib/node_modules/@openai/**/codex
  - ~/.nvm/versions/node/*/lib/node_modules/@openai/**/codex

agent:
  command: codex
  share:
    - ~/.agents/skills
    - ~/.codex/AGENTS.md
    - ~/.codex/AGENTS.override.md
    - ~/.codex/prompts
    - ~/.codex/skills/*
  moved_by: { CODEX_HOME: ~/.codex }
  json:
    ~/.codex/auth.json:
      auth_mode: chatgpt
      OPENAI_API_KEY: null
      tokens:
        # Codex needs one that parses. This one says only that the plan is "unknown".
        id_token: e30.eyJodHRwczovL2FwaS5vcGVuYWkuY29tL2F1dGgiOnsiY2hhdGdwdF9wbGFuX3R5cGUiOiJ1bmtub3duIn19.stand-in
        access_token: openshell:resolve:env:CHATGPT_ACCESS_TOKEN
        refresh_token: stand-in
      # So that Codex never tries a refresh of its own.
      last_refresh: "2999-01-01T00:00:00Z"
  initial:
    ~/.codex/config.toml: |
      # Codex's own sandbox needs namespaces, which nothing inside Keyfence's may make.
      sandbox_mode = "danger-full-access"
      check_for_update_on_startup = false

      [analytics]
      enabled = false

      [features]
      # The daemon runs a copy of Codex from this home, and a copy gets no token.
      daemon_auto_start = false
      # These call hosts that this profile does not allow.
      api_key_model_discovery = false
      apps = false
      plugins = false

      [projects.{workspace}]
      trust_level = "trusted"
