# yaml-language-server: $schema=profile.schema.json
id: huggingface
display_name: Hugging Face
description: Hugging Face models (download only)
category: packages

credentials:
  - name: token
    description: Hugging Face access token, for private and gated repositories
    env_vars: [HF_TOKEN]
    auth: { style: bearer }
    saved_in: [{ file: ~/.cache/huggingface/token }]
    endpoints: [huggingface.co]

endpoints:
  - host: huggingface.co
    port: 443
    protocol: rest
    # A revision may be `refs%2Fpr%2F1`.
    allow_encoded_slash: true
    rules:
      - allow: { method: GET, path: "**" }
      - allow: { method: POST, path: /api/**/paths-info/* }
    # They issue tokens, one of which can upload.
    deny_rules:
      - { path: /api/*/xet-*-token/** }
      - { path: /api/*/jwt }
  # Where downloads are redirected to, with a signed URL. The token does not go there.
  - { host: "**.hf.co", port: 443, protocol: rest, access: read-only }

# Libraries download from within your own scripts, so the interpreter is listed, and gets the token.
binaries:
  - /usr/bin/hf
  - /usr/bin/python3*
  - /usr/local/bin/python3*
  - ~/.local/share/uv/python/*/bin/python3*
  - ~/.pyenv/versions/*/bin/python3*

env:
  # Xet's own protocol needs one of those tokens.
  HF_HUB_DISABLE_XET: "1"
  HF_HUB_DISABLE_TELEMETRY: "1"

self_hosted:
  env:
    HF_ENDPOINT: "{url}"

verification:
  endpoint: huggingface.co
  path: /api/whoami-v2
