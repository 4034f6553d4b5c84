# yaml-language-server: $schema=profile.schema.json
id: aider
display_name: Aider
description: Aider (coding CLI)
category: inference

requires_any: true
credentials:
  - name: anthropic
    description: Anthropic API key
    env_vars: [ANTHROPIC_API_KEY]
    auth: { style: header, header_name: x-api-key }
    endpoints: [api.anthropic.com]
  - name: openai
    description: OpenAI API key
    env_vars: [OPENAI_API_KEY]
    auth: { style: bearer }
    endpoints: [api.openai.com]
  - name: google
    description: Gemini API key
    env_vars: [GEMINI_API_KEY]
    auth:
      style: query
      query_param: key
      # LiteLLM has used both.
      overrides:
        - { path: "**", style: query, query_param: key }
        - { path: "**", style: header, header_name: x-goog-api-key }
    endpoints: [generativelanguage.googleapis.com]
  - name: openrouter
    description: OpenRouter API key
    env_vars: [OPENROUTER_API_KEY]
    auth: { style: bearer }
    endpoints: [openrouter.ai]
    saved_in: [{ file: ~/.aider/oauth-keys.env }]
  - name: deepseek
    description: DeepSeek API key
    env_vars: [DEEPSEEK_API_KEY]
    auth: { style: bearer }
    endpoints: [api.deepseek.com]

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
      - allow: { method: GET, path: /api/v1/auth/key }
      - allow: { method: GET, path: /api/v1/models }
  - host: api.deepseek.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /**/chat/completions }
  # Models' prices and limits. No key goes there.
  - host: raw.githubusercontent.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /BerriAI/litellm/main/model_prices_and_context_window.json }

binaries:
  - /usr/bin/aider
  - /usr/local/bin/aider
  - ~/.local/bin/aider

env:
  AIDER_ANALYTICS: "false"
  AIDER_CHECK_UPDATE: "false"
  AIDER_SHOW_RELEASE_NOTES: "false"
  LITELLM_LOCAL_MODEL_COST_MAP: "True"

agent:
  command: aider
