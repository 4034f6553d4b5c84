# yaml-language-server: $schema=profile.schema.json
id: opencode
display_name: OpenCode
description: OpenCode (coding CLI)
category: inference

requires_any: true
credentials:
  - name: anthropic
    description: Anthropic API key
    env_vars: [ANTHROPIC_API_KEY]
    auth: { style: header, header_name: x-api-key }
    endpoints: [api.anthropic.com]
    saved_in: [{ file: ~/.local/share/opencode/auth.json, at: anthropic.key }]
  - name: openai
    description: OpenAI API key
    env_vars: [OPENAI_API_KEY]
    auth: { style: bearer }
    endpoints: [api.openai.com]
    saved_in: [{ file: ~/.local/share/opencode/auth.json, at: openai.key }]
  - name: google
    description: Gemini API key
    env_vars: [GOOGLE_GENERATIVE_AI_API_KEY, GEMINI_API_KEY]
    auth: { style: header, header_name: x-goog-api-key }
    endpoints: [generativelanguage.googleapis.com]
    saved_in: [{ file: ~/.local/share/opencode/auth.json, at: google.key }]
  - name: openrouter
    description: OpenRouter API key
    env_vars: [OPENROUTER_API_KEY]
    auth: { style: bearer }
    endpoints: [openrouter.ai]
    saved_in: [{ file: ~/.local/share/opencode/auth.json, at: openrouter.key }]
  - name: deepseek
    description: DeepSeek API key
    env_vars: [DEEPSEEK_API_KEY]
    auth: { style: bearer }
    endpoints: [api.deepseek.com]
    saved_in: [{ file: ~/.local/share/opencode/auth.json, at: deepseek.key }]
  - name: opencode
    description: OpenCode Zen API key
    env_vars: [OPENCODE_API_KEY]
    endpoints: [opencode.ai]
    auth:
      style: bearer
      overrides:
        - { path: /**/messages, style: header, header_name: x-api-key }
        - { path: /**/models/*, style: header, header_name: x-goog-api-key }
    saved_in: [{ file: ~/.local/share/opencode/auth.json, at: opencode.key }]

endpoints:
  - host: api.anthropic.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /v1/messages }
  - host: api.openai.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /v1/chat/completions }
      - allow: { method: POST, path: /v1/responses }
  - host: generativelanguage.googleapis.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: "/v1*/models/*:*" }
  - host: openrouter.ai
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /api/v1/chat/completions }
  - host: api.deepseek.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /**/chat/completions }
  - host: opencode.ai
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /inference/** }
      - allow: { method: POST, path: /zen/** }
  # Its list of models, and its plugins. No key goes there.
  - { host: models.opencode.ai, port: 443, protocol: rest, access: read-only }
  - { host: registry.npmjs.org, port: 443, protocol: rest, access: read-only, allow_encoded_slash: true }

binaries:
  - /usr/bin/opencode
  - /usr/local/bin/opencode
  - ~/.local/bin/opencode
  - ~/.npm-global/bin/opencode
  - /usr/lib/node_modules/opencode-ai/**
  - /usr/local/lib/node_modules/opencode-ai/**
  - ~/.npm-global/lib/node_modules/opencode-ai/**
  - ~/.nvm/versions/node/*/lib/node_modules/opencode-ai/**
  - ~/.opencode/bin/opencode

env:
  OPENCODE_DISABLE_AUTOUPDATE: "true"

agent:
  command: opencode
  # Not `opencode.json`, which may hold keys.
  share:
    - ~/.agents/skills
    - ~/.config/opencode/AGENTS.md
    - ~/.config/opencode/agents
    - ~/.config/opencode/commands
    - ~/.config/opencode/skills/*
  moved_by: { XDG_CONFIG_HOME: ~/.config, XDG_DATA_HOME: ~/.local/share }
