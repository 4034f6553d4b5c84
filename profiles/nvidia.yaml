# yaml-language-server: $schema=profile.schema.json
id: nvidia
display_name: NVIDIA
description: NVIDIA AI endpoints
category: inference

credentials:
  - name: api_key
    description: NVIDIA API catalog key
    env_vars: [NVIDIA_API_KEY]
    required: true
    auth: { style: bearer }
    endpoints: [integrate.api.nvidia.com, ai.api.nvidia.com]

endpoints:
  - { host: integrate.api.nvidia.com, port: 443, protocol: rest, access: read-write }
  # Retrieval, vision and other models that have no OpenAI-style API.
  - { host: ai.api.nvidia.com, port: 443, protocol: rest, access: read-write }

binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl

inference:
  base_url: https://integrate.api.nvidia.com/v1
  protocols: [openai_chat_completions, openai_completions, openai_embeddings, model_discovery]

verification:
  type: inference_probe
  # A real model, so that the probe gets as far as the check of the key.
  model: nvidia/nemotron-3-super-120b-a12b
