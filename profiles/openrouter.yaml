# yaml-language-server: $schema=profile.schema.json
id: openrouter
display_name: OpenRouter
description: OpenRouter (many vendors' models)
category: inference

credentials:
  - name: api_key
    description: OpenRouter API key
    env_vars: [OPENROUTER_API_KEY]
    required: true
    auth: { style: bearer }

endpoints:
  # Not `/keys` or `/auth`, which issue keys.
  - host: openrouter.ai
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /api/v1/chat/completions }
      - allow: { method: POST, path: /api/v1/completions }
      - allow: { method: POST, path: /api/v1/embeddings }
      - allow: { method: POST, path: /api/v1/messages }
      - allow: { method: POST, path: /api/v1/responses }
      - allow: { method: GET, path: /api/v1/models }
      - allow: { method: GET, path: /api/v1/models/** }
      - allow: { method: GET, path: /api/v1/credits }
      - allow: { method: GET, path: /api/v1/generation }
      - allow: { method: GET, path: /api/v1/key }

# An SDK runs in an interpreter that also runs anything else, so it goes through inference.local.
binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl

inference:
  base_url: https://openrouter.ai/api/v1
  protocols:
    - openai_chat_completions
    - openai_completions
    - openai_responses
    - openai_embeddings
    - anthropic_messages
    - model_discovery

verification:
  endpoint: openrouter.ai
  path: /api/v1/key
