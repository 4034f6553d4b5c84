# yaml-language-server: $schema=profile.schema.json
id: claude-vertex
display_name: Claude Code (Vertex AI)
description: Claude Code on Vertex AI
category: inference

requires_any: true
# As in Google's own libraries, a key file wins over the login.
credentials:
  - name: service_account
    description: The key file that GOOGLE_APPLICATION_CREDENTIALS names
    auth: { style: bearer }
    refresh:
      strategy: google_service_account_jwt
      token_url: https://oauth2.googleapis.com/token
      scopes: [https://www.googleapis.com/auth/cloud-platform]
      max_lifetime: 3600
  - name: access_token
    description: The login of `gcloud auth application-default login`, refreshed on the host
    auth: { style: bearer }
    refresh:
      strategy: oauth2
      token_url: https://oauth2.googleapis.com/token
      max_lifetime: 3600
      source: ~/.config/gcloud/application_default_credentials.json

region_setting: CLOUD_ML_REGION
endpoints:
  # The token opens all of Google Cloud, so only calls to published models are allowed.
  - &models
    host: aiplatform.googleapis.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/anthropic/models/*:rawPredict" }
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/anthropic/models/*:streamRawPredict" }
  - { <<: *models, host: "*-aiplatform.googleapis.com" }
  - { <<: *models, host: aiplatform.*.rep.googleapis.com }

binaries:
  # Distribution packages and the native installer.
  - /usr/bin/claude
  - /usr/local/bin/claude
  - ~/.local/bin/claude
  - ~/.local/share/claude/versions/*
  # npm installs: a native program in recent releases, a script in older ones.
  - /usr/lib/node_modules/@anthropic-ai/claude-code/**
  - /usr/local/lib/node_modules/@anthropic-ai/claude-code/**
  - ~/.npm-global/lib/node_modules/@anthropic-ai/claude-code/**
  - ~/.local/lib/node_modules/@anthropic-ai/claude-code/**
  - ~/.nvm/versions/node/*/lib/node_modules/@anthropic-ai/claude-code/**
  - ~/.claude/local/node_modules/@anthropic-ai/claude-code/**

env:
  CLAUDE_CODE_USE_VERTEX: "1"
  # The proxy adds the token.
  CLAUDE_CODE_SKIP_VERTEX_AUTH: "1"
  # Telemetry, error reports, self-updates and the plugin catalogue would only be refused.
  CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1"
  CLAUDE_CODE_DISABLE_OFFICIAL_MARKETPLACE_AUTOINSTALL: "1"

agent:
  command: claude
  chosen_by: CLAUDE_CODE_USE_VERTEX
  share:
    - ~/.claude/CLAUDE.md
    - ~/.claude/agents
    - ~/.claude/commands
    - ~/.claude/keybindings.json
    - ~/.claude/output-styles
    - ~/.claude/rules
    - ~/.claude/skills/*
  moved_by: { CLAUDE_CONFIG_DIR: ~/.claude }
  json:
    ~/.claude.json:
      hasCompletedOnboarding: true
      projects: { "{workspace}": { hasTrustDialogAccepted: true } }

environment:
  config:
    ANTHROPIC_VERTEX_PROJECT_ID: ANTHROPIC_VERTEX_PROJECT_ID
    CLOUD_ML_REGION: CLOUD_ML_REGION
    ANTHROPIC_MODEL: ANTHROPIC_MODEL
    ANTHROPIC_DEFAULT_HAIKU_MODEL: ANTHROPIC_DEFAULT_HAIKU_MODEL
    ANTHROPIC_DEFAULT_OPUS_MODEL: ANTHROPIC_DEFAULT_OPUS_MODEL
    ANTHROPIC_DEFAULT_SONNET_MODEL: ANTHROPIC_DEFAULT_SONNET_MODEL

discovery:
  config_env_vars:
    - ANTHROPIC_VERTEX_PROJECT_ID
    - CLOUD_ML_REGION
    - ANTHROPIC_MODEL
    - ANTHROPIC_DEFAULT_HAIKU_MODEL
    - ANTHROPIC_DEFAULT_OPUS_MODEL
    - ANTHROPIC_DEFAULT_SONNET_MODEL
