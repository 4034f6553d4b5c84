# yaml-language-server: $schema=profile.schema.json
id: anthropic
display_name: Anthropic
description: Anthropic API (Claude models)
category: inference

credentials:
  - name: api_key
    description: Anthropic API key
    env_vars: [ANTHROPIC_API_KEY]
    required: true
    auth: { style: header, header_name: x-api-key }

endpoints:
  - { host: api.anthropic.com, port: 443, protocol: rest, access: read-write }

# An SDK runs in an interpreter that also runs anything else, so it goes through inference.local.
binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl

inference:
  base_url: https://api.anthropic.com/v1
  protocols: [anthropic_messages, model_discovery]
  default_headers:
    anthropic-version: "2023-06-01"

verification:
  type: inference_probe
