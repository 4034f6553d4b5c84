# yaml-language-server: $schema=profile.schema.json
id: codex
display_name: Codex
description: OpenAI Codex (coding CLI)
category: inference

credentials:
  - name: api_key
    description: OpenAI API key
    env_vars: [OPENAI_API_KEY, CODEX_API_KEY]
    required: true
    auth: { style: bearer }

endpoints:
  - { host: api.openai.com, port: 443, protocol: rest, access: read-write }

binaries:
  - /usr/bin/codex
  - /usr/local/bin/codex
  - ~/.local/bin/codex
  - ~/.codex/packages/**/codex
  # From npm, `codex` is a script that starts a native program of the same name in the package.
  - /usr/lib/node_modules/@openai/**/codex
  - /usr/local/lib/node_modules/@openai/**/codex
  - ~/.npm-global/lib/node_modules/@openai/**/codex
  - ~/.local/lib/node_modules/@openai/**/codex
  - ~/.nvm/versions/node/*/lib/node_modules/@openai/**/codex

self_hosted:
  env:
    OPENAI_BASE_URL: "{url}/v1"

inference:
  base_url: https://api.openai.com/v1
  protocols: [openai_responses, openai_chat_completions, model_discovery]

verification:
  type: inference_probe
