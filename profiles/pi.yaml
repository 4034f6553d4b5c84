# yaml-language-server: $schema=profile.schema.json
id: pi
display_name: pi
description: pi (coding CLI)
category: inference

requires_any: true
credentials:
  - name: anthropic
    description: Anthropic API key
    env_vars: [ANTHROPIC_API_KEY]
    auth: { style: header, header_name: x-api-key }
    endpoints: [api.anthropic.com]
    saved_in: [{ file: ~/.pi/agent/auth.json, at: anthropic.key }]
  - name: openai
    description: OpenAI API key
    env_vars: [OPENAI_API_KEY]
    auth: { style: bearer }
    endpoints: [api.openai.com]
    saved_in: [{ file: ~/.pi/agent/auth.json, at: openai.key }]
  - name: google
    description: Gemini API key
    env_vars: [GEMINI_API_KEY]
    auth: { style: header, header_name: x-goog-api-key }
    endpoints: [generativelanguage.googleapis.com]
    saved_in: [{ file: ~/.pi/agent/auth.json, at: google.key }]
  - name: openrouter
    description: OpenRouter API key
    env_vars: [OPENROUTER_API_KEY]
    auth: { style: bearer }
    endpoints: [openrouter.ai]
    saved_in: [{ file: ~/.pi/agent/auth.json, at: openrouter.key }]
  - name: deepseek
    description: DeepSeek API key
    env_vars: [DEEPSEEK_API_KEY]
    auth: { style: bearer }
    endpoints: [api.deepseek.com]
    saved_in: [{ file: ~/.pi/agent/auth.json, at: deepseek.key }]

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

binaries:
  - /usr/bin/pi
  - /usr/local/bin/pi
  - ~/.local/bin/pi
  - ~/.npm-global/bin/pi

env:
  # Its check for updates, its telemetry and its downloads of fd and rg would only be refused.
  PI_OFFLINE: "1"

agent:
  command: pi
  share:
    - ~/.agents/skills
    - ~/.pi/agent/AGENTS.md
    - ~/.pi/agent/APPEND_SYSTEM.md
    - ~/.pi/agent/SYSTEM.md
    - ~/.pi/agent/prompts
    - ~/.pi/agent/skills/*
  moved_by: { PI_CODING_AGENT_DIR: ~/.pi/agent }
