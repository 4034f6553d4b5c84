# yaml-language-server: $schema=profile.schema.json
id: claude-bedrock
display_name: Claude Code (Amazon Bedrock)
description: Claude Code on Amazon Bedrock
category: inference

# The AWS keys set no variable, so an `aws` provider with other keys can be attached too.
credentials:
  - name: AWS_ACCESS_KEY_ID
    description: AWS access key ID
    required: true
    saved_login: aws
    refresh:
      strategy: aws_sts_assume_role
      max_lifetime: 3600
      lead_time: 600
      additional_outputs:
        - { output: secret_access_key, credential: AWS_SECRET_ACCESS_KEY }
        - { output: session_token, credential: AWS_SESSION_TOKEN }
  - name: AWS_SECRET_ACCESS_KEY
    description: AWS secret access key
    required: true
  - name: AWS_SESSION_TOKEN
    description: AWS session token, for temporary keys
  - name: api_key
    description: Bedrock API key, in place of those
    env_vars: [AWS_BEARER_TOKEN_BEDROCK]
    auth: { style: bearer }
requires_any: true

region_setting: aws_region
endpoints:
  - host: bedrock-runtime.*.amazonaws.com
    port: 443
    protocol: rest
    # A model may be named by its ARN.
    allow_encoded_slash: true
    credential_signing: sigv4
    signing_service: bedrock
    rules:
      - allow: { method: POST, path: /model/*/invoke }
      - allow: { method: POST, path: /model/*/invoke-with-response-stream }
      - allow: { method: POST, path: /model/*/converse }
      - allow: { method: POST, path: /model/*/converse-stream }
      - allow: { method: POST, path: /model/*/count-tokens }
  - host: bedrock.*.amazonaws.com
    port: 443
    protocol: rest
    allow_encoded_slash: true
    credential_signing: sigv4
    rules:
      - allow: { method: GET, path: /foundation-models }
      - allow: { method: GET, path: /foundation-models/* }
      - allow: { method: GET, path: /inference-profiles }
      - allow: { method: GET, path: /inference-profiles/* }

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
  CLAUDE_CODE_USE_BEDROCK: "1"
  # The proxy signs.
  CLAUDE_CODE_SKIP_BEDROCK_AUTH: "1"
  # Telemetry, error reports, self-updates and the plugin catalogue would only be refused.
  CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1"
  CLAUDE_CODE_DISABLE_OFFICIAL_MARKETPLACE_AUTOINSTALL: "1"

agent:
  command: claude
  chosen_by: CLAUDE_CODE_USE_BEDROCK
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
    AWS_REGION: aws_region
    ANTHROPIC_MODEL: ANTHROPIC_MODEL
    ANTHROPIC_DEFAULT_HAIKU_MODEL: ANTHROPIC_DEFAULT_HAIKU_MODEL
    ANTHROPIC_DEFAULT_OPUS_MODEL: ANTHROPIC_DEFAULT_OPUS_MODEL
    ANTHROPIC_DEFAULT_SONNET_MODEL: ANTHROPIC_DEFAULT_SONNET_MODEL

discovery:
  config_env_vars:
    - ANTHROPIC_MODEL
    - ANTHROPIC_DEFAULT_HAIKU_MODEL
    - ANTHROPIC_DEFAULT_OPUS_MODEL
    - ANTHROPIC_DEFAULT_SONNET_MODEL
